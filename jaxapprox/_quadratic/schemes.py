"""The rules that turn samples into control values.

Arrays have the two grid axes and then flat channels. Each rule is written for the edges along the
first axis, and serves the second through a transpose.
"""

import functools
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Inexact

from jaxapprox._core.checks import check_option
from jaxapprox._domains.grid import Grid, check_grid
from jaxapprox._quadratic.lattice import Cells, pack

Scheme = Literal["vertices", "one_sided", "vertices_and_midpoints", "midpoints", "full"]
_ON_VERTICES = ("vertices", "one_sided")


def cells_of(grid: Grid, scheme: str) -> Cells:
    """The number of cells along each axis, if `scheme` can use samples on `grid`."""
    check_option(scheme, "scheme", get_args(Scheme))
    if check_grid(grid).dimension != 2:
        raise ValueError(
            f"grid must have 2 dimensions for a quadratic spline, got {grid.dimension}. In other "
            "dimensions, use quasi_interpolate."
        )
    rows, columns = grid.shape
    if scheme in _ON_VERTICES:
        if min(grid.shape) < 3:
            raise ValueError(
                f"grid must have at least 3 nodes on each axis, got shape {grid.shape}. For fewer, "
                "use interpolate on Mesh.from_grid(grid)."
            )
        return rows - 1, columns - 1
    if min(grid.shape) < 5 or rows % 2 == 0 or columns % 2 == 0:
        raise ValueError(
            f"scheme {scheme!r} reads grid as half steps, so it needs an odd number of nodes, at "
            f"least 5, on each axis; got shape {grid.shape}. Change the grid, or use 'vertices'."
        )
    return rows // 2, columns // 2


def used_samples(shape: tuple[int, ...], scheme: str) -> np.ndarray:
    """A mask of the nodes whose samples the scheme reads."""
    used = np.ones(shape, bool)
    used[1::2, 1::2] = scheme not in ("vertices_and_midpoints", "midpoints")
    used[::2, ::2] = scheme != "midpoints"
    return used


@functools.partial(jax.jit, static_argnums=(1, 2))
def control_values(
    samples: Inexact[Array, "rows columns *channels"], scheme: str, descending: tuple[bool, ...]
) -> Inexact[Array, "controls *channels"]:
    """The flat control values of the scheme's spline."""
    channels = samples.shape[2:]
    f = samples.reshape(*samples.shape[:2], -1)
    views = (f, _transposed(f))
    edges = [_on_edges(view, scheme, down) for view, down in zip(views, descending)]
    along_x, along_y = (
        _with_ghosts(view, scheme, own, _transposed(other))
        for view, own, other in zip(views, edges, edges[::-1])
    )
    controls = pack(along_x, _transposed(along_y))
    return controls.reshape(len(controls), *channels)


def _on_edges(f: Array, scheme: str, descending: bool) -> Inexact[Array, "n m+1 c"]:
    """The control values on the edges along the first axis."""
    if scheme == "midpoints":
        return f[1::2, ::2]
    if scheme == "vertices_and_midpoints":
        return 2 * f[1::2, ::2] - (f[:-1:2, ::2] + f[2::2, ::2]) / 2
    if scheme == "full":
        laplacian = _second_difference(f) + _transposed(_second_difference(_transposed(f)))
        return (f - laplacian / 4)[1::2, ::2]
    # The rule above, for a midpoint estimated as the mean of the ends less an eighth of the bend.
    bend = _second_difference(f)
    if scheme == "one_sided":
        bend = bend[1:] if descending else bend[:-1]
    else:
        bend = (bend[:-1] + bend[1:]) / 2
    return (f[:-1] + f[1:]) / 2 - bend / 4


def _with_ghosts(f: Array, scheme: str, own: Array, crossing: Array) -> Array:
    """`own` with a row of ghosts at each end. `crossing` lies on the edges along the other axis."""

    def ghosts(f: Array, own: Array, crossing: Array) -> Array:
        if scheme == "midpoints":
            return 3 * (own[0] - own[1]) + own[2] if len(own) > 2 else 2 * own[0] - own[1]
        # The value at a vertex is the mean of the four control values round it: make it the sample.
        vertices = f[0] if scheme in _ON_VERTICES else f[0, ::2]
        between = crossing[0, :-1] + crossing[0, 1:]
        skew: Any = (0, 0)
        if scheme == "full":
            bends = _second_difference(f[:3])[0] - _second_difference(f[0])
            skew = (bends[:1] / 2, bends[-1:] / 2)
        # At a corner one of the crossing values is a ghost too, and the two ghosts share the work.
        sums = [2 * vertices[:1] - skew[0], between, 2 * vertices[-1:] - skew[1]]
        return 4 * vertices - own[0] - jnp.concatenate(sums)

    first = ghosts(f[:3], own[:3], crossing[:1])
    last = ghosts(f[-3:][::-1], own[-3:][::-1], crossing[-1:])
    return jnp.concatenate([first[None], own, last[None]])


def _second_difference(f: Array) -> Array:
    """Along the first axis. Repeating the end values amounts to quadratic extrapolation of f."""
    inner = (f[2:] - f[1:-1]) - (f[1:-1] - f[:-2])
    return jnp.concatenate([inner[:1], inner, inner[-1:]])


def _transposed(array: Array) -> Array:
    return array.swapaxes(0, 1)
