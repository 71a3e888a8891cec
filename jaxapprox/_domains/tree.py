"""A balanced tree of bounding boxes over simplices, whose shape survives moving their vertices."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from jaxapprox._core.approximant import with_fields
from jaxapprox._core.checks import to_device
from jaxapprox._core.gather import take, total
from jaxapprox._domains.simplex import Vector, corners_of, namespace, rows_of

_LEAF_SIZE = 8
_SAMPLES_PER_NODE = 4


class BoxTree(eqx.Module):
    """Node 1 is the root, and node i has the children 2i and 2i + 1.

    Attributes:
        leaves: The simplices in each leaf. A few appear twice, to fill the rows.
        axes: The axis along which each inner node is split.
        pivots: The simplex at whose centroid it is split.
        splits: That centroid's coordinate, as bits.
        boxes: Each node's lower corner and its negated upper corner, as bits.
    """

    leaves: Int[Array, "leaves size"]
    axes: Int[Array, " leaves"]
    pivots: Int[Array, " leaves"]
    splits: Int[Array, " leaves"]
    boxes: Int[Array, "nodes bounds"]

    def __init__(self, points: np.ndarray, simplices: np.ndarray) -> None:
        centroids, bounds = _centroids_and_bounds(points, simplices)
        leaves, axes, pivots = _median_splits(centroids, bounds)
        arrays = (leaves, axes, pivots, *_fit(centroids, bounds, leaves, axes, pivots))
        self.leaves, self.axes, self.pivots, self.splits, self.boxes = map(to_device, arrays)

    def refitted(self, points: Any, simplices: Any) -> Self:
        """The same tree round moved points. NumPy points keep the work on the host."""
        shape = map(namespace(points).asarray, (self.leaves, self.axes, self.pivots))
        splits, boxes = _fit(*_centroids_and_bounds(points, simplices), *shape)
        return with_fields(self, splits=to_device(splits), boxes=to_device(boxes))

    @property
    def depth(self) -> int:
        return len(self.leaves).bit_length() - 1

    def box(self, node: Any) -> tuple[list[Array], list[Array]]:
        """The lower and the upper corner of a node's box."""
        bounds = list(map(from_bits, rows_of(self.boxes, node)))
        d = len(bounds) // 2
        return bounds[:d], [-bound for bound in bounds[d:]]

    def child_towards(self, node: Array, point: Vector) -> Array:
        """The child of `node` on whose side of the split `point` lies."""
        axis, coordinate = take(self.axes, node), point[0]
        for k in range(1, len(point)):
            coordinate = jnp.where(axis == k, point[k], coordinate)
        return 2 * node + (coordinate >= from_bits(take(self.splits, node)))

    def fold(
        self,
        point: Vector,
        state: Any,
        is_worth: Callable[[Any, Vector, Vector], Array],
        visit: Callable[[Any, Array], Any],
    ) -> Any:
        """Apply `state = visit(state, simplex)` within the boxes that `is_worth` accepts.

        Leaves near `point` come first, and no node is tried twice.
        """
        count, size = self.leaves.shape
        root = jnp.int32(1)
        home = lax.fori_loop(0, self.depth, lambda _, node: self.child_towards(node, point), root)

        def actual(turn: Array) -> Array:
            """Turns count nodes as if the path to `home` were the leftmost one."""
            return turn ^ ((home - count) >> (self.depth - 31 + lax.clz(turn)))

        def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            turn, state = carry
            node = actual(turn)
            enters = is_worth(state, *self.box(node))
            at_leaf = node >= count
            first = (node - count) * size
            state = lax.fori_loop(
                first,
                jnp.where(enters & at_leaf, first + size, first),
                lambda slot, state: visit(state, take(self.leaves.ravel(), slot)),
                state,
            )
            # Without a stack: climb while this is a right child, then take the right sibling.
            past = (turn + 1) >> (31 - lax.clz((turn + 1) & ~turn))
            return jnp.where(enters & ~at_leaf, 2 * turn, jnp.where(past == 1, 0, past)), state

        return lax.while_loop(lambda carry: carry[0] > 0, advance, (root, state))[1]


def to_bits(array: Any) -> Any:
    """Floats as integers, so that optimisers do not take derived geometry for parameters."""
    return array.view(f"int{8 * array.dtype.itemsize}")


def from_bits(array: Array) -> Array:
    return lax.bitcast_convert_type(array, np.dtype(f"float{8 * array.dtype.itemsize}"))


def _centroids_and_bounds(points: Any, simplices: Any) -> tuple[Any, Any]:
    """Arrays of shape `(d, m)` and `(2d, m)`."""
    xp = namespace(points)
    by_axis = list(zip(*corners_of(points, simplices)))
    lower = [functools.reduce(xp.minimum, axis) for axis in by_axis]
    upper = [-functools.reduce(xp.maximum, axis) for axis in by_axis]
    return xp.stack([total(axis) / len(axis) for axis in by_axis]), xp.stack(lower + upper)


def _median_splits(centroids: np.ndarray, bounds: np.ndarray) -> list[np.ndarray]:
    d, count = centroids.shape
    depth = ((count - 1) // _LEAF_SIZE).bit_length()
    slots = -(-count >> depth) << depth
    order = (np.arange(slots) * count // slots)[None]
    widths = -bounds[d:] - bounds[:d]
    axes, pivots = [np.zeros(1)], [np.zeros(1)]
    for _ in range(depth):
        half = order.shape[1] // 2
        # Split where most simplices lie side by side, whatever the units and their shapes.
        samples = max(_SAMPLES_PER_NODE, min(half // 8, 256))
        sample = order[:, np.linspace(0, 2 * half - 1, samples).astype(int)].T
        spread = np.ptp(centroids.take(sample, axis=1), axis=1)
        axis = np.argmax(
            spread / (widths.take(sample, axis=1).sum(axis=1) + 1e-3 * spread + 1e-37), 0
        )
        keys = centroids.take(order + count * axis[:, None])
        ranks = np.argpartition(keys, half, axis=1)
        order = order.take(ranks + 2 * half * np.arange(len(order))[:, None])
        axes.append(axis)
        pivots.append(order[:, half])
        order = order.reshape(-1, half)
    return [a.astype(np.int32) for a in (order, np.concatenate(axes), np.concatenate(pivots))]


def _fit(centroids: Any, bounds: Any, leaves: Any, axes: Any, pivots: Any) -> tuple[Any, Any]:
    xp = namespace(centroids)
    levels = [bounds.take(leaves.T, axis=1).min(axis=1)]
    while levels[0].shape[1] > 1:
        levels.insert(0, xp.minimum(levels[0][:, ::2], levels[0][:, 1::2]))
    boxes = xp.concatenate([levels[0], *levels], axis=1).T
    return to_bits(centroids[axes, pivots]), to_bits(boxes)
