"""Searches whose length differs from query to query.

A search advances its queries in lockstep until the last has finished. That suits an accelerator.
A CPU does better to pick out the queries that need the search, and run them in small blocks.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxapprox._core.gather import take
from jaxapprox._domains.simplex import rows_of

Search = Callable[[Array, list[Array]], Array]


def finish(
    search: Search, is_pending: Callable[[Array], Array], states: Array, points: Array, block: int
) -> Array:
    """`search(states, point)`, for a search that changes only the states that are pending."""

    def lockstep(states: Array, points: Array) -> Array:
        return search(states, list(points.T))

    def in_blocks(states: Array, points: Array) -> Array:
        queue, count = _rows_where(is_pending(states), padding=block)

        def run(number: Array, results: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(queue, number * block, block)
            return results.at[rows].set(
                search(take(states, rows), rows_of(points, rows)),
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )

        return lax.fori_loop(0, -(-count // block), run, states)

    if len(states) <= 2 * block:
        return lockstep(states, points)
    return lax.platform_dependent(states, points, cpu=in_blocks, default=lockstep)


def _rows_where(mask: Array, padding: int) -> tuple[Array, Array]:
    """The rows at which `mask` holds, then some others, and the number of the former.

    XLA compiles a loop this small to native code, many times faster than `jnp.nonzero`.
    """

    def append(row: Array, carry: Any) -> Any:
        queue, count = carry
        queue = lax.dynamic_update_index_in_dim(queue, row, count, 0, allow_negative_indices=False)
        return queue, count + take(mask, row)

    start = (jnp.zeros(len(mask) + padding, jnp.int32), jnp.int32(0))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(mask)), append, start)
