"""Sums over windows for many points at once, in chunks: the form for any device."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapprox._core.gather import add_at, take, total
from jaxapprox._quasi.plan import Derivative, Plan, dense
from jaxapprox._quasi.truncation import Window

CHUNK_BYTES = 32 * 2**20


def gather(
    plan: Plan,
    derivatives: Sequence[Derivative],
    window: Window,
    table: Array,
    variables: Sequence[Array],
    budget: int = CHUNK_BYTES,
) -> list[Array]:
    """Each derivative of the sum at each point, of shape `(n, channels)`."""
    d, channels = plan.dimension, table.shape[-1]
    flat = table.reshape(math.prod(plan.shape), channels)

    def at_point(positions: Sequence[Array]) -> list[Array]:
        point = [*positions, *variables[d:]]
        starts = plan.starts(window, point)
        block = take(flat, plan.indices(window, starts))
        weights = (plan.weights(window, starts, point, by) for by in derivatives)
        return [plan.contract(plan.folded(window, starts, w), block) for w in weights]

    def step(_: None, positions: Sequence[Array]) -> tuple[None, list[Array]]:
        return None, jax.vmap(at_point)(positions)

    size = _chunk_size(plan, window, len(derivatives) + channels, table.dtype, budget)
    return _in_chunks(step, None, list(variables[:d]), size)[1]


def scatter(
    plan: Plan,
    derivatives: Sequence[Derivative],
    window: Window,
    values: Sequence[Array],
    variables: Sequence[Array],
    budget: int = CHUNK_BYTES,
) -> Array:
    """The transpose of `gather` in the table."""
    d, channels, dtype = plan.dimension, values[0].shape[-1], values[0].dtype

    def at_point(positions: Sequence[Array], values: Sequence[Array]) -> tuple[Array, Array]:
        point = [*positions, *variables[d:]]
        starts = plan.starts(window, point)
        weights = (plan.weights(window, starts, point, by) for by in derivatives)
        blocks = (dense(plan.folded(window, starts, w)).reshape(-1, 1) for w in weights)
        update = total(block * value[None] for block, value in zip(blocks, values))
        return plan.indices(window, starts).ravel(), update

    def step(flat: Array, rows: Any) -> tuple[Array, None]:
        return add_at(flat, *jax.vmap(at_point)(*rows)), None

    size = _chunk_size(plan, window, len(derivatives) + channels, dtype, budget)
    empty = jnp.zeros((math.prod(plan.shape), channels), dtype)
    flat, _ = _in_chunks(step, empty, (list(variables[:d]), list(values)), size)
    return flat.reshape(*plan.shape, channels)


def stencil(plan: Plan, window: Window, variables: Sequence[Array]) -> tuple[Array, Array]:
    """The flat indices that each point reads and their weights, both of shape `(n, k)`."""

    def at_point(positions: Sequence[Array]) -> tuple[Array, Array]:
        point = [*positions, *variables[plan.dimension :]]
        starts = plan.starts(window, [lax.stop_gradient(t) for t in positions])
        weights = plan.folded(window, starts, plan.weights(window, starts, point, ()))
        return plan.indices(window, starts).ravel(), dense(weights).ravel()

    return jax.vmap(at_point)(variables[: plan.dimension])


def _chunk_size(plan: Plan, window: Window, arrays: int, dtype: Any, budget: int) -> int:
    separable = plan.kernel._terms(plan.dimension) is not None
    entries = plan.folded_size(window) + (sum(window) if separable else math.prod(window))
    return max(1, budget // (entries * (arrays + 1) * dtype.itemsize))


def _in_chunks(step: Callable[..., Any], carry: Any, rows: Any, size: int) -> tuple[Any, Any]:
    """`lax.scan` over chunks of at most `size` rows, the last one filled up with zeros."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return step(carry, rows)
    chunks = -(-count // size)
    split = functools.partial(_split, chunks=chunks, size=-(-count // chunks))
    carry, results = lax.scan(step, carry, jax.tree.map(split, rows))
    return carry, jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:count], results)


def _split(array: Array, chunks: int, size: int) -> Array:
    padding = [(0, chunks * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(chunks, size, *array.shape[1:])
