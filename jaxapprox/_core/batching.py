"""Running a kernel over many points in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Evaluation and its gradient keep within 256 bytes a query or 256 MB, whichever is more.
_FREE_BYTES_PER_ROW = 192
_CHUNK_BYTES = 160 * 2**20

_SAVE_SEARCHES = jax.checkpoint_policies.save_only_these_names("search")


def over_rows(kernel: Callable[..., Any], shared: Any, *rows: Array, bytes_per_row: int) -> Any:
    """`kernel(shared, *rows)` for a kernel that treats each row on its own.

    `bytes_per_row` is what the kernel and its reverse pass hold for one row. If that is too much
    for all rows at once they go in chunks, and the reverse pass recomputes each chunk.
    """
    count = len(rows[0])
    chunks = min(count, -(-count * bytes_per_row // _CHUNK_BYTES))
    if chunks <= 1 or bytes_per_row <= _FREE_BYTES_PER_ROW:
        return kernel(shared, *rows)
    size = -(-count // chunks)
    chunks = -(-count // size)

    def split(array: Array) -> Array:
        padding = [(0, chunks * size - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(chunks, size, *array.shape[1:])

    step = jax.checkpoint(lambda chunk: kernel(shared, *chunk), policy=_SAVE_SEARCHES)
    results = lax.map(step, tuple(map(split, rows)))
    return jax.tree.map(lambda y: y.reshape(chunks * size, *y.shape[2:])[:count], results)
