"""Searches whose length differs from query to query.

An accelerator runs all queries in lockstep. On a CPU that would make each wait for the slowest, so
there the unfinished ones go through a scalar loop, which XLA compiles to a single native call.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapprox._domains.simplex import rows_of


def iterate(
    step: Callable[[Array, list[Array]], Array],
    is_pending: Callable[[Array], Array],
    states: Array,
    points: Array,
    limit: int,
) -> Array:
    """Apply `state = step(state, point)` to each row while it is pending, at most `limit` times."""

    def lockstep(states: Array, points: Array) -> Array:
        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            states, rounds = carry
            return jnp.where(is_pending(states), step(states, list(points.T)), states), rounds + 1

        return lax.while_loop(
            lambda carry: is_pending(carry[0]).any() & (carry[1] < limit),
            advance,
            (states, jnp.int32(0)),
        )[0]

    def queued(states: Array, points: Array) -> Array:
        # Taking the rows in turn, with no branch, lets the CPU overlap their cache misses.
        def advance(slot: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            states, queue, kept = carry
            row = _read(queue, slot)
            state = step(_read(states, row), rows_of(points, row))
            return _write(states, row, state), _write(queue, kept, row), kept + is_pending(state)

        def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            states, queue, count, rounds = carry
            return *lax.fori_loop(0, count, advance, (states, queue, jnp.int32(0))), rounds + 1

        start = (states, *_rows_where(is_pending(states)), jnp.int32(0))
        return lax.while_loop(lambda carry: (carry[2] > 0) & (carry[3] < limit), sweep, start)[0]

    return lax.platform_dependent(states, points, cpu=_native(queued), default=lockstep)


def revise(
    search: Callable[[list[Array], Array], Array], wanted: Array, results: Array, points: Array
) -> Array:
    """Replace the `wanted` results by `search(point, True)`. `search(point, False)` ends at once."""

    def lockstep(wanted: Array, results: Array, points: Array) -> Array:
        return jnp.where(wanted, jax.vmap(search)(list(points.T), wanted), results)

    def queued(wanted: Array, results: Array, points: Array) -> Array:
        queue, count = _rows_where(wanted)

        def advance(slot: Array, results: Array) -> Array:
            row = _read(queue, slot)
            return _write(results, row, search(rows_of(points, row), jnp.bool_(True)))

        return lax.fori_loop(0, count, advance, results)

    return lax.platform_dependent(wanted, results, points, cpu=_native(queued), default=lockstep)


def _rows_where(mask: Array) -> tuple[Array, Array]:
    """The rows at which `mask` holds, followed by padding, and their number."""

    def append(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        queue, count = carry
        return _write(queue, count, row), count + _read(mask, row)

    start = (jnp.zeros(len(mask), jnp.int32), jnp.int32(0))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(mask)), append, start)


def _native(function: Callable[..., Array]) -> Callable[..., Any]:
    def call(*arguments: Array) -> Array:
        result = jax.jit(function)(*arguments)
        return result

    return call


def _read(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _write(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
