"""The geometry of simplices, for NumPy and JAX arrays alike.

A batch of simplices is a nested list `corners[vertex][axis]` of equally shaped arrays. Formulas
over such lists unroll into elementwise operations, which XLA fuses into a single loop.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxapprox._core import read, take, total

Vector = Sequence[Any]
Corners = Sequence[Vector]


def namespace(array: Any) -> Any:
    """NumPy for a NumPy array, and otherwise `jax.numpy`."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def corners_of(vertices: Any, cells: Any) -> Corners:
    """The corners of `cells`, `(n, k)`, in a table of `vertices`, `(v, d)`."""
    return [rows_of(vertices, cells[..., k]) for k in range(cells.shape[-1])]


def rows_of(table: Any, index: Any) -> list[Any]:
    """The columns of `table[index]`."""
    width = table.shape[1]
    if isinstance(table, np.ndarray):
        return list(np.moveaxis(table.take(index, axis=0), -1, 0))
    if not np.ndim(index):  # one slice is quicker to trace than a gather for each column
        return list(jnp.unstack(read(table, index)))
    flat = table.reshape(-1)
    # Shifted views share their index arithmetic, but XLA may copy them for a few reads.
    if np.size(index) >= 1024:
        return [take(flat[k : len(flat) - width + 1 + k], index * width) for k in range(width)]
    return [take(flat, index * width + k) for k in range(width)]


def minus(u: Vector, v: Vector) -> list[Any]:
    return [a - b for a, b in zip(u, v)]


def dot(u: Vector, v: Vector) -> Any:
    return total(a * b for a, b in zip(u, v))


def combine(weights: Vector, corners: Corners) -> list[Any]:
    """The point with these barycentric coordinates."""
    return [dot(weights, coordinates) for coordinates in zip(*corners)]


def cross(vectors: Corners) -> list[Any]:
    """For k vectors of k + 1 entries, the c for which c · u = det(u, *vectors)."""

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        if len(columns) <= 1:
            return vectors[-1][columns[0]] if columns else 1.0
        row = vectors[-len(columns)]
        result = row[columns[0]] * minor(columns[1:])
        for j in range(1, len(columns)):
            term = row[columns[j]] * minor(columns[:j] + columns[j + 1 :])
            result = result - term if j % 2 else result + term
        return result

    every = tuple(range(len(vectors) + 1))
    minors = [minor(every[:j] + every[j + 1 :]) for j in every]
    return [-value if j % 2 else value for j, value in enumerate(minors)]


def determinant(corners: Corners) -> Any:
    """d! times the signed volume."""
    edges = _sheared([minus(corner, corners[0]) for corner in corners[1:]])
    return dot(edges[0], cross(edges[1:]))


def volume(corners: Corners) -> Any:
    return abs(determinant(corners)) / math.factorial(len(corners) - 1)


def opposite_determinants(corners: Corners, point: Vector) -> list[Any]:
    """The determinants with each vertex in turn moved to `point`, times one positive factor.

    Working relative to the point makes the result exact at the vertices and free of any offset.
    """
    offsets = offsets_from(corners, point)[0]
    # A triangle in float64 can spare the digits that shearing saves.
    is_single = getattr(offsets[0][0], "dtype", None) == np.float32
    return minors(offsets, shear_from=2 if is_single else 3)


def minors(offsets: Corners, shear_from: int = 3) -> list[Any]:
    """`opposite_determinants` for a point at the origin. The default is enough to find a cell."""
    return cross(list(zip(*_sheared(offsets, shear_from))))


def offsets_from(corners: Corners, point: Vector) -> tuple[Corners, Any]:
    """The corners relative to `point`, and the factor by which they have been scaled.

    It is a power of two that keeps determinants, and their squares, within float32's range.
    """
    offsets = [minus(corner, point) for corner in corners]
    if not (isinstance(offsets[0][0], jax.Array) and offsets[0][0].dtype == np.float32):
        return offsets, 1.0
    size = lax.stop_gradient(total(abs(x) for offset in offsets for x in offset))
    exponent = lax.bitcast_convert_type(size, np.int32) & 0x7F800000
    scale = lax.bitcast_convert_type(0x7F000000 - exponent, np.float32)
    return [[scale * x for x in offset] for offset in offsets], scale


def _sheared(vectors: Corners, least_dimension: int = 3) -> Corners:
    """Vectors with the same determinants, after one step of elimination with full pivoting.

    Without it a thin cell loses more digits than its shape demands.
    """
    if len(vectors[0]) < least_dimension:
        return vectors
    xp = jnp if any(isinstance(x, jax.Array) for x in vectors[0]) else np
    longest, length = vectors[0], total(map(abs, vectors[0]))
    for vector in vectors[1:]:
        own = total(map(abs, vector))
        longest = [xp.where(own > length, a, b) for a, b in zip(vector, longest)]
        length = xp.maximum(own, length)
    pivot, along, is_pivot = longest[0], [vector[0] for vector in vectors], [np.True_]
    for k in range(1, len(longest)):
        wins = abs(longest[k]) > abs(pivot)
        pivot, is_pivot = xp.where(wins, longest[k], pivot), [*(p & ~wins for p in is_pivot), wins]
        along = [xp.where(wins, vector[k], x) for vector, x in zip(vectors, along)]
    scale = 1 / xp.where(pivot == 0, 1, pivot)
    slopes = [xp.where(p, 0, x * scale) for p, x in zip(is_pivot, longest)]
    slopes = slopes if xp is np else lax.stop_gradient(slopes)
    return [
        [x - slope * t for x, slope in zip(vector, slopes)] for vector, t in zip(vectors, along)
    ]


def barycentric(corners: Corners, point: Vector) -> list[Any]:
    parts = opposite_determinants(corners, point)
    whole = total(parts)
    return [part / whole for part in parts]


def facet_normals(corners: Corners) -> list[list[Any]]:
    """The gradient of each barycentric coordinate, times `determinant`."""
    edges = [minus(corner, corners[0]) for corner in corners[1:]]
    normals = [
        [-entry if i % 2 else entry for entry in cross(edges[:i] + edges[i + 1 :])]
        for i in range(len(edges))
    ]
    return [[-total(entries) for entries in zip(*normals)], *normals]


def hat_gradients(corners: Corners) -> list[list[Any]]:
    """The gradient of each barycentric coordinate, as `[vertex][axis]`."""
    normals = facet_normals(corners)
    scale = 1 / dot(normals[1], minus(corners[1], corners[0]))
    return [[entry * scale for entry in normal] for normal in normals]


def determinant_error(corners: Corners, dtype: Any) -> Any:
    """How far rounding the coordinates to `dtype` can move `determinant`."""
    epsilon = float(np.finfo(dtype).eps)
    pairs = zip(facet_normals(corners), corners)
    return epsilon * total(abs(n * x) for normal, corner in pairs for n, x in zip(normal, corner))
