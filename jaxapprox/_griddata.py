"""SciPy's `griddata`, differentiable.

What is concrete is arranged on the host, since JAX would compile each step anew for each size.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxapprox._core import (
    ArrayLike,
    Fill,
    Outside,
    Table,
    array_and_type,
    array_module,
    as_host,
    as_inexact_table,
    as_real,
    check_leading_shape,
    check_option,
    constant_where_nan,
    is_traced,
    or_nan,
    pad_rows,
    promoting,
    real_dtype,
    to_device,
)
from jaxapprox._domains import (
    Mesh,
    check_finite_rows,
    checked_points,
    nearest_site,
    of_used_vertices,
    triangulate,
    without_repeats,
)
from jaxapprox._hermite import HermiteSpline, estimated_gradients, joined, spline_slopes
from jaxapprox._linear import LinearSpline

# This many extents away, float64 can still tell which of two sites is nearer.
_FARTHEST = 1e6


@promoting
def griddata(
    points: ArrayLike,
    values: ArrayLike,
    xi: ArrayLike,
    method: str = "linear",
    fill_value: ArrayLike = np.nan,
    rescale: bool = False,
) -> Array:
    """Interpolate scattered data, with the arguments of `scipy.interpolate.griddata`.

    But for `"nearest"`, this is `interpolate` or `hermite` on `Mesh.delaunay(points)`: use those to
    triangulate once for many calls. New sites of a similar number compile nothing.

    The result is differentiable in `values` and `xi`, and both may be traced. Values at repeated
    points are averaged. A NaN value spoils only the points near its site.

    Args:
        points: The sites: an array of shape `(n, d)` or `(n,)`, or a tuple of d coordinate arrays.
        values: The data, of shape `(n, *channels)`.
        xi: The queries: an array of shape `(..., d)`, or a tuple of d arrays that broadcast.
        method: `"nearest"`, `"linear"` or `"cubic"`. Cubic is the not-a-knot spline in 1-D, and
            otherwise `hermite` with estimated gradients.
        fill_value: The result outside the sites' convex hull. `"nearest"` does not use it.
        rescale: Whether to measure distances after scaling the sites to a unit box.

    Returns:
        The values at the queries, of shape `(..., *channels)`.

    Examples:
        >>> sites = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
        >>> jx.griddata(sites, sites @ [1, 2], ([0.25, 2.0], 0.5)).tolist()
        [1.25, nan]

    References:
        Virtanen et al., SciPy 1.0: fundamental algorithms for scientific computing in Python, 2020.
    """
    check_option(method, "method", ("nearest", "linear", "cubic"))
    sites = _sites(points)
    (count, d), dtype = sites.shape, jax.dtypes.canonicalize_dtype(sites.dtype)
    samples = as_inexact_table(values, "values", dtype)
    check_leading_shape(samples, "values", (count,), "one per point")
    # Rounding to float32 after a shift keeps the digits that tell distant sites apart.
    columns = sites.T.copy()
    centre, extent = columns.mean(axis=1), np.ptp(columns, axis=1)
    origin = np.where((dtype != sites.dtype) & (abs(centre) > 4 * extent), centre, 0)
    x = _queries(xi, origin, real_dtype(dtype, samples))
    sites = checked_points(sites - origin, "points")[0]
    units = np.where(extent > 0, extent, 1).astype(float) if rescale else np.ones(d)
    if method == "nearest":
        return _nearest(sites, samples, x, units)

    # The elements do not depend on the axes' units, so the sites and queries keep their digits.
    cells = (
        triangulate(((sites - sites.mean(axis=0)) / units).astype(dtype))[0] if rescale else None
    )
    mesh = Mesh.for_one_call(sites, cells)
    rows, outside = len(mesh.coordinates), _outside(fill_value)
    samples = without_repeats(pad_rows(samples, rows), mesh)
    if method == "linear":
        return LinearSpline(samples, mesh, outside=outside)(x)
    table = array_module(samples).asarray(samples).reshape(rows, math.prod(samples.shape[1:]))
    slopes = estimated_gradients(table, mesh, units) if d > 1 else _slopes_on_line(table, mesh)
    return HermiteSpline(joined(samples, slopes), mesh, outside=outside)(x)


def _outside(fill_value: ArrayLike) -> Outside:
    return "nan" if isinstance(fill_value, float) and math.isnan(fill_value) else Fill(fill_value)


def _sites(points: ArrayLike) -> Float[np.ndarray, "n d"]:
    if is_traced(points):
        raise TypeError(
            "points must be concrete, because triangulating is not differentiable. Build "
            "mesh = Mesh.delaunay(points) once, and use interpolate(values, mesh.with_vertices(p))."
        )
    if isinstance(points, tuple):
        points = np.stack(np.broadcast_arrays(*(as_host(p, "points") for p in points)), axis=-1)
    sites = as_host(points, "points")
    if sites.ndim not in (1, 2) or not sites.size or np.iscomplexobj(sites):
        raise ValueError(
            f"points must be real, with shape (n, d) or (n,), or be a tuple of d vectors; got "
            f"{sites.dtype} of shape {sites.shape}."
        )
    sites = sites.reshape(len(sites), -1)
    check_finite_rows(sites, "points")
    return sites if sites.dtype == np.float32 else sites.astype(np.float64)


def _queries(xi: ArrayLike, origin: np.ndarray, like: np.dtype) -> Float[Table, "... d"]:
    """The queries relative to `origin`. The leading axes are those that SciPy gives the values."""
    d = len(origin)
    if isinstance(xi, tuple) and len(xi) == 1:
        (xi,) = xi
    if isinstance(xi, tuple):
        if len(xi) != d:
            raise ValueError(f"xi must have {d} coordinate arrays, like points; got {len(xi)}.")
        columns = [_shifted(*_coordinates(given, like), start) for given, start in zip(xi, origin)]
        xp = array_module(columns)
        return xp.stack(xp.broadcast_arrays(*map(xp.asarray, columns)), axis=-1)
    x, dtype = _coordinates(xi, like)
    if d == 1 or (x.ndim == 1 and len(x) % d == 0):
        x = array_module(x).asarray(x).reshape(*(x.shape if d == 1 else [len(x) // d]), d)
    if x.shape[-1:] != (d,):
        raise ValueError(f"xi must have shape (..., {d}), like points; got shape {x.shape}.")
    return _shifted(x, dtype, origin)


def _coordinates(given: ArrayLike, like: np.dtype) -> tuple[Table, np.dtype]:
    x, dtype = array_and_type(given, "xi", like)
    if dtype.kind == "c":
        raise TypeError(f"xi must be real, got {dtype}. Pass its real part.")
    return x, dtype


def _shifted(x: Table, dtype: np.dtype, origin: np.ndarray) -> Table:
    if not origin.any():
        return as_real(x, "xi", dtype) if isinstance(x, Array) else np.asarray(x, dtype)
    if not is_traced(x):
        return np.asarray(np.asarray(x) - origin, dtype)
    coarse = origin.astype(dtype)
    first, second = (jnp.broadcast_to(part, x.shape) for part in (coarse, origin - coarse))
    return lax.optimization_barrier(x.astype(dtype) - first) - second.astype(dtype)


def _nearest(sites: np.ndarray, values: Table, x: Table, units: np.ndarray) -> Array:
    sites, means = _without_repeats(sites, values)
    x = array_module(x).asarray(x)
    points = x.reshape(-1, len(units))
    rows, is_missing = _nearest_rows(sites, points, units), (points != points).any(axis=1)
    shape, xp = x.shape[:-1] + values.shape[1:], array_module(means, x)
    found = xp.asarray(means)[rows]
    if xp is jnp:
        return constant_where_nan(or_nan(~is_missing[:, None], found)).reshape(shape)
    found[is_missing] = np.nan
    return to_device(found.reshape(shape))


def _without_repeats(sites: np.ndarray, values: Table) -> tuple[np.ndarray, Table]:
    """The distinct sites in ascending order, and the mean of the flat values at each."""
    order = np.lexsort(sites.T[::-1])
    is_new = np.append(True, np.diff(sites[order], axis=0).any(axis=1))
    groups, starts = np.cumsum(is_new) - 1, np.flatnonzero(is_new)
    table = array_module(values).asarray(values).reshape(len(sites), math.prod(values.shape[1:]))
    sums: Table
    if isinstance(table, np.ndarray):
        sums = np.add.reduceat(table[order], starts)
    else:
        sums = jax.ops.segment_sum(table[order], groups, len(starts))
    counts = np.bincount(groups)[:, None].astype(real_dtype(values))
    return sites[order[starts]], sums / counts


def _nearest_rows(sites: np.ndarray, x: Float[Table, "n d"], units: np.ndarray) -> Table:
    if len(units) == 1:  # as in SciPy, a tie goes to the lower site
        return array_module(x).searchsorted((sites[1:, 0] + sites[:-1, 0]) / 2, x[:, 0])
    if is_traced(x):
        units = units[None].astype(sites.dtype)
        return nearest_site(sites / units, x / units)
    from scipy.spatial import KDTree

    sites = sites / units
    reach = _FARTHEST * np.ptp(sites, axis=0).max()
    near = np.clip(np.nan_to_num(x / units), sites[0] - reach, sites[0] + reach)
    return KDTree(sites).query(near, workers=-1)[1]


def _slopes_on_line(values: Table, mesh: Mesh) -> Table:
    """The slopes of the not-a-knot cubic spline, of shape `(vertices, 1, channels)`."""
    points, cells = mesh.on_host()
    order = np.append(cells[:, 0], cells[-1, 1])  # a 1-D triangulation is sorted
    rows, places = pad_rows(order, len(points)), np.zeros(len(points), int)
    places[order] = np.arange(len(order))
    slopes = spline_slopes(points[rows, 0], values[rows], len(order))
    return of_used_vertices(mesh, array_module(slopes).asarray(slopes)[places, None])
