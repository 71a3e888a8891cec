"""The exact nearest sites, by a depth-first search of the tree for each query.

A CPU runs it as a native loop over the queries. Other targets advance all queries in lockstep.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Float, Int

from jaxapprox._core import PyTree, compat, read, take, total, write
from jaxapprox._domains.cloud.tree import KDTree
from jaxapprox._domains.locate.search import when

# Squared distances in ascending order, and their slots.
Best = tuple[Array, Array]
Merge = Callable[[Best, Array, Array, Array, Array], Best]


def nearest_rows(tree: KDTree, x: Float[Array, "n d"], k: int) -> Int[Array, "n k"]:
    """The k nearest sites, nearest first, with -1 where there are no more or `x` is not finite."""
    if not len(x):
        return jnp.zeros((0, k), jnp.int32)
    operands = compat.varying_alike(lax.stop_gradient([x, *tree]))
    return checkpoint_name(_nearest_p.bind(*operands, k=k), "search")


def _search(merge: Merge, k: int, leaves: Array, boxes: Array, x: Array) -> Int[Array, " k"]:
    """The slots nearest to one query."""
    first_leaf, d = len(leaves), len(x)

    def to_box(node: Array) -> Array:
        box = read(boxes, node)
        gaps = (jnp.maximum(box[0, a] - x[a], x[a] - box[1, a]) for a in range(d))
        return total(jnp.square(jnp.maximum(gap, 0)) for gap in gaps)

    def descend(state: PyTree) -> PyTree:
        node, _, top, nodes, bounds = state
        left, right = to_box(2 * node), to_box(2 * node + 1)
        near = 2 * node + (right < left)
        nodes, bounds = write(nodes, top, near ^ 1), write(bounds, top, jnp.maximum(left, right))
        return near, jnp.minimum(left, right), top + 1, nodes, bounds

    def visit(state: tuple[Array, Array, Array, Best]) -> tuple[Array, Array, Array, Best]:
        top, nodes, bounds, best = state
        worst, top = best[0][-1], top - 1
        node, bound, top, nodes, bounds = lax.while_loop(
            lambda state: (state[0] < first_leaf) & (state[1] < worst),
            descend,
            (read(nodes, top), read(bounds, top), top, nodes, bounds),
        )
        leaf = jnp.maximum(node - first_leaf, 0)
        return top, nodes, bounds, merge(best, leaves, x, leaf, bound < worst)

    def filled(length: int, value: float, dtype: jnp.dtype) -> Array:
        return jnp.full_like(x, value, dtype, (length,))

    height = first_leaf.bit_length()
    best = filled(k, jnp.inf, x.dtype), filled(k, -1, jnp.dtype("int32"))
    nodes = filled(height, 1, jnp.dtype("int32"))
    start = nodes[0], nodes, filled(height, 0, x.dtype), best
    return lax.while_loop(lambda state: state[0] > 0, visit, start)[3][1]


def _by_insertion(best: Best, leaves: Array, x: Array, leaf: Array, is_near: Array) -> Best:
    size, d = leaves.shape[1:]
    sites = leaves.reshape(-1, d)

    def insert(slot: Array, best: Best) -> Best:
        site = read(sites, slot)
        square = total(jnp.square(site[a] - x[a]) for a in range(d))

        def with_site(best: Best) -> Best:
            """Selects over the whole list are faster than a loop that moves its tail."""
            before = [lax.pad(old, jnp.asarray(-1, old.dtype), [(1, -1, 0)]) for old in best]
            squares, slots = (
                jnp.where(square < best[0], jnp.where(square < before[0], moved, new), old)
                for old, moved, new in zip(best, before, (square, slot))
            )
            return squares, slots

        return when(square < best[0][-1], with_site, best)

    return lax.fori_loop(leaf * size, (leaf + is_near) * size, insert, best)


def _by_sorting(best: Best, leaves: Array, x: Array, leaf: Array, is_near: Array) -> Best:
    size, count = leaves.shape[1], len(best[0])
    squares = jnp.square(read(leaves, leaf) - x[None]).sum(axis=1)
    own = jnp.where(is_near, squares, jnp.inf), leaf * size + jnp.arange(size, dtype=jnp.int32)
    squares, slots = lax.sort(tuple(map(jnp.concatenate, zip(best, own))), num_keys=1)
    return squares[:count], slots[:count]


def _one_by_one(k: int, leaves: Array, boxes: Array, x: Array) -> Array:
    def search(row: Array, found: Array) -> Array:
        return write(found, row, _search(_by_insertion, k, leaves, boxes, read(x, row)))

    empty = jnp.zeros_like(x, jnp.int32, (len(x), k))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(x)), search, empty)


def _compute(one_cpu: bool, x: Array, *tables: Array, k: int) -> Array:
    tree = KDTree(*tables)
    finite = jnp.isfinite(x).all(axis=1, keepdims=True)
    x = jnp.where(finite, x, 0).astype(jnp.result_type(x, tree.leaves)) * tree.scale
    geometry = tree.leaves, tree.boxes
    if one_cpu:
        slots = compat.native_call(functools.partial(_one_by_one, k), *geometry, x)
    else:
        slots = jax.vmap(functools.partial(_search, _by_sorting, k, *geometry))(x)
    return jnp.where(finite & (slots >= 0), take(tree.rows.ravel(), jnp.maximum(slots, 0)), -1)


def _abstract(x: compat.ShapedArray, *tables: compat.ShapedArray, k: int) -> compat.ShapedArray:
    return x.update(shape=(x.shape[0], k), dtype=jnp.dtype("int32"), weak_type=False)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, k: int) -> tuple[Array, int]:
    """A batch of queries joins the rows. A batch of trees is searched one at a time."""
    operands = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(operands, axes)]
    x, *tables = operands
    if all(axis is None for axis in axes[1:]):
        return nearest_rows(KDTree(*tables), lax.collapse(x, 0, 2), k).reshape(*x.shape[:2], k), 0

    def member(own: dict[int, Array]) -> Array:
        return _nearest_p.bind(*(own.get(i, a) for i, a in enumerate(operands)), k=k)

    return lax.map(member, {i: operands[i] for i, axis in enumerate(axes) if axis is not None}), 0


_nearest_p = compat.Primitive("nearest_sites")
compat.define_primitive(_nearest_p, _compute, abstract=_abstract, batch=_batch)
