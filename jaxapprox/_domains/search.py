"""Exact point location: a short walk from a nearby cell, with a tree search behind it."""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int

from jaxapprox._core.approximant import with_fields
from jaxapprox._core.checks import to_device
from jaxapprox._core.domain import Request
from jaxapprox._core.gather import take, total
from jaxapprox._domains import lanes, topology, walk
from jaxapprox._domains.closest import closest_face, within_reach
from jaxapprox._domains.simplex import (
    Vector,
    dot,
    facet_normals,
    namespace,
    opposite_determinants,
    rows_of,
)
from jaxapprox._domains.tree import BoxTree, from_bits, to_bits

_LONGEST_WALK = 48
_FEWEST_PROBES = 1024


class Search(eqx.Module):
    """What a mesh keeps for finding points.

    Attributes:
        neighbours: The cell across the facet opposite each corner, or -1.
        starts: Where walks start, by position in the bounding box. A graded mesh has no such
            table, and descends the tree instead.
        tree: The boxes of the cells.
        facets: The vertices of each boundary facet.
        facet_cells: The cell of each boundary facet.
        facet_tree: The boxes of the boundary facets.
        fitted: The vertices to which the boxes were fitted, as bits.
    """

    neighbours: Int[Array, "cells corners"]
    starts: Int[Array, "..."] | None
    tree: BoxTree
    facets: Int[Array, "facets d"]
    facet_cells: Int[Array, " facets"]
    facet_tree: BoxTree
    fitted: Int[Array, "vertices d"]

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, neighbours: np.ndarray) -> None:
        starts = walk.starting_cells(vertices, cells, neighbours)
        owners, apexes = np.nonzero(neighbours < 0)
        facets = topology.facets(cells[owners])[np.arange(len(owners)), apexes]
        self.neighbours, self.facets, self.facet_cells = (
            to_device(array, np.int32) for array in (neighbours, facets, owners)
        )
        self.starts = None if starts is None else to_device(starts)
        self.tree, self.facet_tree = BoxTree(vertices, cells), BoxTree(vertices, facets)
        self.fitted = to_device(to_bits(vertices))

    def refitted(self, vertices: Any, cells: Any) -> Self:
        """The search for moved vertices. NumPy arrays keep the work on the host."""
        return with_fields(
            self,
            tree=self.tree.refitted(vertices, cells),
            facet_tree=self.facet_tree.refitted(vertices, namespace(vertices).asarray(self.facets)),
            fitted=to_device(to_bits(vertices)),
        )

    def find(
        self, vertices: Array, cells: Array, x: Float[Array, "n d"], request: Request
    ) -> Array:
        """For each row, the cell that holds it or, if there is none, a negative number.

        If the closest point is requested, that number is `~closest_face(...)`.
        """
        if not len(x):
            return jnp.zeros(0, jnp.int32)
        found = _finder(request)((self, lax.stop_gradient(vertices), cells), lax.stop_gradient(x))
        return checkpoint_name(found, "search")


@functools.cache
def _finder(request: Request) -> Any:
    """The search under a `vmap` rule that merges the batch into the rows."""

    @jax.jit
    def plain(mesh: Any, x: Array) -> Array:
        return _find(*mesh, x, request)

    find = custom_vmap(plain)

    @find.def_vmap
    def batched(size: int, is_batched: Any, mesh: Any, x: Array) -> tuple[Array, bool]:
        leaves, structure = jax.tree.flatten((mesh, x))
        flags = jax.tree.leaves(is_batched)
        if not size:
            return jnp.zeros((0, x.shape[-2]), jnp.int32), True
        if not any(flags[:-1]):
            return find(mesh, x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1]), True

        def member(i: Array) -> Array:
            own = [leaf[i] if flag else leaf for leaf, flag in zip(leaves, flags)]
            return find(*jax.tree.unflatten(structure, own))

        return lax.map(member, jnp.arange(size)), True

    return find


def _find(search: Search, vertices: Array, cells: Array, x: Array, request: Request) -> Array:
    drift = _drift(search, vertices, len(x))
    lower, upper = search.tree.box(1)
    rounding = 4 * np.finfo(vertices.dtype).eps + request.rounding
    slack = [float(rounding) * jnp.maximum(abs(a), abs(b)) for a, b in zip(lower, upper)]
    margin = [s + moved for s, moved in zip(slack, drift)]
    point = list(x.T)
    plausible = _in_box(point, lower, upper, margin)

    step = functools.partial(walk.step, vertices, cells, search.neighbours)
    state = jnp.where(plausible, step(walk.heading(_start(search, point)), point), walk.LOST)
    state = lanes.iterate(step, walk.is_walking, state, x, _LONGEST_WALK)

    exact = functools.partial(_holding_cell, search.tree, vertices, cells, slack, margin)
    cell = lanes.revise(exact, plausible & (state < 0), state, x)
    if not request.closest:
        return cell

    def beyond(point: Vector, wanted: Array) -> Array:
        point = within_reach(search.facet_tree, point)
        return ~closest_face(search.facet_tree, vertices, search.facets, drift, point, wanted)

    return lanes.revise(beyond, (cell < 0) & ~total(map(jnp.isnan, point)), cell, x)


def _drift(search: Search, vertices: Array, queries: int) -> list[Array]:
    """How far the vertices have left their boxes, as when an optimiser updates a whole mesh.

    A small call on a large mesh reads only a sample of them, so that its cost stays constant.
    """
    stride = -(-len(vertices) // max(_FEWEST_PROBES, 16 * queries))
    moved = vertices[::stride] - from_bits(search.fitted[::stride])
    return [jnp.max(abs(column)) for column in moved.T]


def _start(search: Search, point: Vector) -> Array:
    """A cell near each point."""
    tree = search.tree
    if search.starts is None:
        node = jnp.ones(point[0].shape, jnp.int32)
        node = lax.fori_loop(0, tree.depth, lambda _, node: tree.child_towards(node, point), node)
        count, size = tree.leaves.shape
        return take(tree.leaves.ravel(), (node - count) * size + size // 2)
    bucket: Any = 0
    for x, low, high, count in zip(point, *tree.box(1), search.starts.shape):
        position = ((x - low) * (count / (high - low))).astype(jnp.int32)
        bucket = bucket * count + jnp.clip(position, 0, count - 1)
    return take(search.starts.ravel(), bucket)


def _holding_cell(
    tree: BoxTree,
    vertices: Array,
    cells: Array,
    slack: Vector,
    margin: Vector,
    point: Vector,
    wanted: Array,
) -> Array:
    """A cell that holds the point, or else the one that misses it least, by at most `slack`."""

    def is_worth(state: tuple[Array, Array], lower: Vector, upper: Vector) -> Array:
        return wanted & (state[1] > 0) & _in_box(point, lower, upper, margin)

    def visit(state: tuple[Array, Array], cell: Array) -> tuple[Array, Array]:
        corners = [rows_of(vertices, v) for v in rows_of(cells, cell)]
        parts = opposite_determinants(corners, point)
        whole = total(parts)
        misses = [
            jnp.where(whole < 0, part, -part) / dot(slack, list(map(abs, normal)))
            for part, normal in zip(parts, facet_normals(corners))
        ]
        # The facets of a needle stay close together far beyond its tip.
        for x, axis, allowed in zip(point, zip(*corners), slack):
            misses.append((functools.reduce(jnp.minimum, axis) - x) / allowed)
            misses.append((x - functools.reduce(jnp.maximum, axis)) / allowed)
        miss = functools.reduce(jnp.maximum, misses)
        better = (miss < state[1]) & (whole != 0)
        return jnp.where(better, cell, state[0]), jnp.where(better, miss, state[1])

    start = (jnp.int32(walk.LOST), jnp.ones((), point[0].dtype))
    return tree.fold(point, start, is_worth, visit)[0]


def _in_box(point: Vector, lower: Vector, upper: Vector, margin: Vector) -> Array:
    within = [(x >= a - m) & (x <= b + m) for x, a, b, m in zip(point, lower, upper, margin)]
    return functools.reduce(jnp.logical_and, within)
