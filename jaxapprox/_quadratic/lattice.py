"""The control values of a spline: where they lie, and what follows from them linearly.

Measure position in half cells, so that n × m cells span [0, 2n] × [0, 2m]. A control value sits at
each (I, J) of [−1, 2n+1] × [−1, 2m+1] with I + J odd: on every edge of a cell, and as a ghost on
every edge that would stick out of the domain. They are stored in C order. As rows have odd length,
they are every second point of that box, and a given neighbour is always the same distance away.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Inexact

from jaxapprox._core import Rule, Stencil, Terms, as_index, left_aligned, stored, take, total

Cells = tuple[int, int]


def box_shape(cells: Cells) -> tuple[int, int]:
    """The half-cell points of the domain and one layer round it."""
    return 2 * cells[0] + 3, 2 * cells[1] + 3


def control_count(cells: Cells) -> int:
    rows, columns = box_shape(cells)
    return rows * columns // 2


def pack(
    along_x: Inexact[Array, "n+2 m+1 c"], along_y: Inexact[Array, "n+1 m+2 c"]
) -> Inexact[Array, "controls c"]:
    """The flat control values from those on the edges along each axis, ghosts included."""
    pairs = jnp.concatenate([along_x[:-1], along_y], axis=1)
    return jnp.concatenate([pairs.reshape(pairs.shape[0] * pairs.shape[1], -1), along_x[-1]])


@dataclasses.dataclass(frozen=True)
class Elements(Rule):
    """The seven control values that act at each position, given in half cells, and their weights.

    The eight triangles of a cell are mirror images of one. It has its right angle at a control
    value, from where `a` and `c` run along its short sides. Each quarter of a cell holds two such
    triangles, and round it lie four pairs of control values, of which either triangle needs seven.
    """

    cells: Cells

    def __call__(self, *position: Array) -> Terms:
        corner, mirrored, below, (a, c) = self._triangle(*position)
        starts = self._starts(corner)
        eight = [starts[k] + shift for k, shift in self._shifts]
        aa, cc = 0.25 * a * a, 0.25 * c * c

        def square(z: Array) -> Array:
            return 0.125 * z * z

        return _seven(eight, mirrored, below), [
            0.5 - aa - cc,
            square(1 + a + c) - aa - cc,
            square(1 - a + c) - cc,
            cc,
            square(1 + a - c) - aa,
            aa,
            square(1 - a - c),
        ]

    def rows(self, table: Array, *position: Array) -> list[Array]:
        # Shifted views of equal length share an index and the check of its bounds. Sorting what
        # they give is vector work, which sorting the indices is not.
        corner, mirrored, below, _ = self._triangle(*position)
        starts, length = self._starts(stored(corner)), len(table) - self._shifts[-1][1]
        eight = [take(table[shift : shift + length], starts[k]) for k, shift in self._shifts]
        return _seven(eight, left_aligned(mirrored, eight[0]), left_aligned(below, eight[0]))

    def sum(self, table: Array, *position: Array) -> Array:
        # The first two weights never vanish. The others vanish like squares, so that one test of
        # their size is enough to keep out a missing value.
        rows = self.rows(table[:, 0] if table.shape[1] == 1 else table, *position)
        weights = [left_aligned(weight, rows[0]) for weight in self(*position)[1]]
        least = 2 * jnp.finfo(weights[0].dtype).eps
        rows[2:] = [jnp.where(w <= least, 0, row) for w, row in zip(weights[2:], rows[2:])]
        return total(map(jnp.multiply, weights, rows)).reshape(len(rows[0]), table.shape[1])

    def runs(self, *position: Array) -> list[tuple[Array, Array]]:
        corner, mirrored, below, _ = self._triangle(*position)
        starts, weights = self._starts(corner), self(*position)[1]
        sort = jax.linear_transpose(lambda eight: _seven(eight, mirrored, below), [weights[0]] * 8)
        (eight,) = sort(list(weights))
        firsts = [starts[k] + shift for k, shift in self._shifts[::2]]
        is_first = np.array([True, False])
        return [
            (i, jnp.where(is_first, eight[2 * k], eight[2 * k + 1])) for k, i in enumerate(firsts)
        ]

    @property
    def _shifts(self) -> list[tuple[int, int]]:
        """For each of the eight, in C order, which start it follows and by how much."""
        columns = box_shape(self.cells)[1]
        return [(row % 2, row // 2 * columns + k) for row in range(4) for k in (0, 1)]

    def _starts(self, corner: Array) -> list[Array]:
        """Where the first two pairs round a quarter cell start."""
        return [corner >> 1, (corner + box_shape(self.cells)[1]) >> 1]

    def _triangle(self, x: Array, y: Array) -> tuple[Array, Array, Array, list[Array]]:
        """The number of the quarter cell, how the triangle lies in its quarter, `a` and `c`."""
        (n, m), columns = self.cells, box_shape(self.cells)[1]
        (i, s), (j, t) = _split(x, 2 * n), _split(y, 2 * m)
        corner = i * columns + j
        mirrored = (corner & 1) == 1
        t = jnp.where(mirrored, 1 - t, t)
        below = s > t
        # Selects, unlike maximum and minimum, give the derivatives of one piece on its borders.
        larger, a = _ordered(below, s, t)
        return corner, mirrored, below, [a, 1 - larger]


def _seven(eight: list[Array], mirrored: Array, below: Array) -> list[Array]:
    """Those of the entries round a quarter cell that a triangle needs, in its weights' order."""
    # By their places, in half cells from a corner of the quarter that has no control value.
    at = {}
    for k, (row, near, far) in enumerate([(-1, 0, 2), (0, -1, 1), (1, 0, 2), (2, -1, 1)]):
        at[row, far], at[row, near] = _ordered(mirrored, eight[2 * k], eight[2 * k + 1])
    places = [(1, 0), (0, 1), (0, -1), (-1, 0), (2, 1), (1, 2), (2, -1)]
    return [jnp.where(below, at[i, j], at[j, i]) for i, j in places]


def _split(coordinate: Array, count: int) -> tuple[Array, Array]:
    """Which of `count` unit intervals holds a finite coordinate, and the position in it."""
    # Clipped as floats and by selects, these stay in vector registers.
    start = jnp.floor(coordinate)
    start = jnp.where(start > count - 1, count - 1, start)
    start = jnp.where(start < 0, 0, start)
    return as_index(start, count), coordinate - start


def _ordered(keep: Array, x: Array, y: Array) -> tuple[Array, Array]:
    return jnp.where(keep, x, y), jnp.where(keep, y, x)


def bezier_net(controls: Inexact[Array, "controls c"], cells: Cells) -> Array:
    """The Bernstein–Bézier coefficients at the (4n+1) × (4m+1) domain points."""
    box = _on_box(controls, cells)
    # Each quarter cell has control values at two of its corners and zeros at the others.
    net = (box[:-1, :-1] + box[1:, :-1] + box[:-1, 1:] + box[1:, 1:]) / 2
    for _ in range(2):
        interleaved = jnp.stack([(net[:-1] + net[1:]) / 2, net[1:]], axis=1)
        net = interleaved.reshape(2 * len(net) - 2, *net.shape[1:])[:-1].swapaxes(0, 1)
    return net


def sum_of_cell_means(controls: Inexact[Array, "controls c"], cells: Cells) -> Array:
    """The integral over cells of unit area."""
    box = _on_box(controls, cells)

    def around_centres(offsets: list[tuple[int, int]]) -> Array:
        n, m = cells
        return total(box[2 + i :: 2, 2 + j :: 2][:n, :m] for i, j in offsets)

    signs = [(i, j) for i in (-1, 1) for j in (-1, 1)]
    sides = around_centres([(1, 0), (-1, 0), (0, 1), (0, -1)])
    spokes = around_centres([(2 * i, j) for i, j in signs] + [(i, 2 * j) for i, j in signs])
    return (sides * (5 / 24) + spokes * (1 / 48)).sum(axis=(0, 1))


def hessian_rows(cells: Cells, sides: Sequence[float], dtype: Any) -> Stencil:
    """Rows whose squares sum to ∫ |Hessian|² exactly, on cells with these sides.

    The four triangles round an edge midpoint share their mixed derivative, and the two on either
    side of an axis share the second derivative along it. Each row is scaled by the root of the
    area on which it holds.
    """
    rows, columns = box_shape(cells)
    flat = np.arange(1, rows * columns, 2)
    strides, half = (columns, 1), np.abs(sides) / 2
    # Whether the domain goes on from each point, forwards and backwards along each axis.
    room = [
        {1: (p >= 1) & (p <= 2 * n), -1: (p >= 2) & (p <= 2 * n + 1)}
        for p, n in zip(np.divmod(flat, columns), cells)
    ]
    ways = [axis[1].astype(int) + axis[-1] for axis in room]
    indices, weights = [], []

    def add(triangles: np.ndarray, offsets: list[int], row: np.ndarray) -> None:
        used = triangles > 0
        indices.append((flat[used, None] + offsets) // 2)
        weights.append(np.outer(np.sqrt(triangles[used] * half.prod() / 2), row))

    x, y = strides
    mixed = np.array([1, 1, -1, -1, 0, 0]) / (4 * half.prod())
    add(2 * ways[0] * ways[1], [x + y, -x - y, x - y, y - x, 0, 0], mixed)
    for axis, sign in itertools.product((0, 1), (-1, 1)):
        on, across = sign * strides[axis], strides[1 - axis]
        offsets = [2 * on, 0, across - on, -across - on, on + across, on - across]
        pure = np.array([2, -2, 1, 1, -1, -1]) / (4 * half[axis] ** 2)
        add(room[axis][sign] * ways[1 - axis], offsets, pure)
    return Stencil(
        jnp.asarray(np.concatenate(indices), jnp.int32), jnp.asarray(np.concatenate(weights), dtype)
    )


def _on_box(controls: Inexact[Array, "controls c"], cells: Cells) -> Array:
    """The control values at their places in the box, with zeros between them."""
    spaced = jnp.stack([jnp.zeros_like(controls), controls], axis=1)
    flat = jnp.pad(spaced.reshape(2 * len(controls), -1), ((0, 1), (0, 0)))
    return flat.reshape(*box_shape(cells), -1)
