"""Running walks in compiled code: for one point, or for many in vectors."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxapprox._core import (
    PyTree,
    as_index,
    native_call,
    read,
    take,
    unfused,
    write,
)
from jaxapprox._domains.geometry.simplex import (
    Vector,
    rows_of,
)
from jaxapprox._domains.locate import walk
from jaxapprox._domains.locate.search import repeat
from jaxapprox._domains.locate.tree import LEAF_SIZE

if TYPE_CHECKING:
    from jaxapprox._domains.locate.locator import Locator

_LONGEST_WALK = 48
# The share of the rows that is left to the tree.
_STRAGGLERS = 1 / 256
# From this much work on, it pays to compile a second walk, in blocks, for the rows that are slow.
_MUCH_WORK, _BLOCK = 2**20, 4096
# Where to see how many rows still walk. These follow no raster, and XLA sums 32 × 32 in one loop.
_PROBES = np.arange(32 * 32).reshape(32, 32) * (math.sqrt(5) - 1) / 2 % 1


class Walker(NamedTuple):
    """The tables that a search reads."""

    locator: "Locator"
    vertices: Array
    cells: Array

    def start(self, point: Vector) -> Array:
        """The first state of a walk."""
        locator, tree = self.locator, self.locator.tree
        (lower, upper), bucket = tree.box(1), jnp.int32(0)
        for x, a, b, count in zip(point, lower, upper, locator.buckets):
            position = jnp.floor((x - a) * (count / (b - a)))
            position = jnp.where(position > 0, jnp.where(position < count, position, count - 1), 0)
            bucket = bucket * count + as_index(position, len(locator.starts))
        cell = take(locator.starts, bucket)
        if locator.may_descend:
            leaf = tree.leaf_near(point, is_needed=locator.starts[0] < 0)
            cell = jnp.where(locator.starts[0] < 0, tree.simplex_in(leaf, LEAF_SIZE // 2), cell)
        is_in_box = in_box(point, lower, upper, [0] * len(point))
        return jnp.where(is_in_box, walk.towards(cell), walk.LOST)

    def step(self, state: Array, point: Vector) -> Array:
        return jnp.asarray(
            walk.step(self.vertices, self.cells, self.locator.neighbours, state, point)
        )

    def walked(self, point: Vector) -> Array:
        """A cell that holds the point, or a negative number if the walk found none."""
        return lax.while_loop(
            lambda carry: walk.is_walking(carry[0]) & (carry[1] < _LONGEST_WALK),
            lambda carry: (self.step(carry[0], point), carry[1] + 1),
            (self.start(point), jnp.int32(0)),
        )[0]

    def walked_together(self, x: Array) -> Array:
        """`walked` for many rows on one CPU."""
        (count, d), states = x.shape, self.start(jnp.unstack(x, axis=1))
        if count * d**3 * (1 + self.locator.is_rough) < _MUCH_WORK:
            return self.all_at_once(x, states, _STRAGGLERS)
        return self.in_blocks(x, self.all_at_once(x, states, 1 / 2))

    def stepped(self, states: Array, x: Array) -> Array:
        def side(states: Array, x: Array) -> Array:
            point = jnp.unstack(x, axis=1)
            return jnp.asarray(walk.exit_side(self.vertices, self.cells, states, point))

        # Fused with its reader, the side would not be found in vectors.
        return jnp.asarray(walk.crossed(self.locator.neighbours, states, unfused(side, states, x)))

    def all_at_once(self, x: Array, states: Array, share: float) -> Array:
        """Step all rows, until about this share of them is still on its way."""
        probes = (len(x) * _PROBES).astype(np.int32)

        def goes_on(carry: tuple[Array, Array]) -> Array:
            walking = walk.is_walking(take(carry[0], probes)).sum(dtype=jnp.int32)
            return (walking > int(share * probes.size)) & (carry[1] < _LONGEST_WALK)

        start = states, jnp.int32(0)
        return lax.while_loop(goes_on, lambda c: (self.stepped(c[0], x), c[1] + 1), start)[0]

    def in_blocks(self, x: Array, states: Array) -> Array:
        """Step only the rows that are on their way, until few are."""
        count = len(x)

        def advance(carry: PyTree) -> PyTree:
            states, rows, walking, turn = carry

            def block(k: Array, states: Array) -> Array:
                own = lax.dynamic_slice_in_dim(rows, k * _BLOCK, _BLOCK)
                onward = self.stepped(take(states, own), take(x, own))
                return states.at[own].set(onward, mode="promise_in_bounds")

            states = repeat(lax.div(walking + _BLOCK - 1, np.int32(_BLOCK)), block, states)
            return states, *native_call(_still_walking, states, rows, walking), turn + 1

        rows = jnp.minimum(jnp.arange(count + _BLOCK, dtype=jnp.int32), count - 1)
        return lax.while_loop(
            lambda carry: (carry[2] > _BLOCK // 64 + count // _BLOCK) & (carry[3] < _LONGEST_WALK),
            advance,
            (states, *native_call(_still_walking, states, rows, jnp.int32(count)), jnp.int32(0)),
        )[0]

    def moves(self, vertex: Array) -> list[Array]:
        """How far a vertex lies from where the boxes were fitted, on each axis."""
        fitted = map(self.locator.tree.from_bits, rows_of(self.locator.fitted, vertex))
        return [abs(x - y.astype(x.dtype)) for x, y in zip(rows_of(self.vertices, vertex), fitted)]

    def drift(self, count: Array | int, vertex: Callable[[Array], Array]) -> list[Array]:
        """The largest moves of `vertex(0)`, `vertex(1)`, and so on."""

        def widen(k: Array, drift: list[Array]) -> list[Array]:
            return [jnp.where(a > b, a, b) for a, b in zip(self.moves(vertex(k)), drift)]

        return repeat(count, widen, [jnp.zeros((), self.vertices.dtype)] * self.vertices.shape[1])


def _still_walking(states: Array, rows: Array, count: Array) -> tuple[Array, Array]:
    """Those of the first `count` rows that are, moved to the front; and their number.

    The rest of the list stays valid, and a further step does those rows no harm.
    """

    def keep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, kept = carry
        row = read(rows, k)
        return write(rows, kept, row), kept + walk.is_walking(read(states, row))

    return repeat(count, keep, (rows, jnp.int32(0)))


def in_box(point: Vector, lower: Vector, upper: Vector, margin: Vector) -> Array:
    within = [(x >= a - m) & (x <= b + m) for x, a, b, m in zip(point, lower, upper, margin)]
    return functools.reduce(jnp.logical_and, within)
