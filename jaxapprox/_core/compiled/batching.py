"""Running a kernel over many rows, in bounded memory and where the rows are.

The rows are viewed as equal groups, and a chunk takes a piece of every group, so that sharded rows
stay on their devices. Loops here and in the callers start from `zeros_like`, whose type inside
`shard_map` is that of the loop's result.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxapprox._core.compiled.compat import unfused
from jaxapprox._core.typing import PyTree

# Evaluation and its gradient keep within 256 bytes a query or 256 MB, whichever is more.
_FREE_BYTES_PER_ROW = 192
_CHUNK_BYTES = 160 * 2**20
_CACHE_BYTES = 12 * 2**20
# Common numbers of devices divide this. An exported program does not know its own.
_GROUPS = 192
_LANES = 16

_SAVE_SEARCHES = jax.checkpoint_policies.save_only_these_names("search")


class _Chunks(NamedTuple):
    """`groups` of `length` rows, and `steps` chunks that take a `piece` of each."""

    groups: int
    length: int
    piece: int
    steps: int

    @classmethod
    def of(cls, count: int, size: int, devices: int) -> Self:
        common = math.gcd(count, devices)
        groups = max(k for k in range(1, min(common, size) + 1) if common % k == 0)
        length = count // groups
        least = -(-length // (size // groups))
        # XLA vectorises a loop only if its threads get equal parts of it.
        unit = _LANES // math.gcd(groups, _LANES) if size > 64 * _LANES else 1
        # Chunks that divide the rows need no padding and no overlap.
        steps = next((k for k in range(least, 2 * least) if not length % (k * unit)), least)
        piece = min(length, -(-length // (steps * unit)) * unit)
        return cls(groups, length, piece, -(-length // piece))

    def grouped(self, rows: Array) -> Array:
        return rows.reshape(self.groups, len(rows) // self.groups, *rows.shape[1:])

    def begin(self, step: Array) -> Array:
        """The last chunk overlaps the one before, so that nothing is copied to pad it."""
        return jnp.minimum(step * self.piece, self.length - self.piece)

    def chunk(self, rows: PyTree, step: Array) -> PyTree:
        def cut(array: Array) -> Array:
            pieces = lax.dynamic_slice_in_dim(self.grouped(array), self.begin(step), self.piece, 1)
            return lax.collapse(pieces, 0, 2)

        return jax.tree.map(cut, rows)

    def split(self, rows: Array) -> Array:
        """All chunks along a new first axis, for a loop that is to be differentiated."""
        rest = rows.shape[1:]
        padding = [(0, 0), (0, self.steps * self.piece - self.length)] + [(0, 0)] * len(rest)
        padded = jnp.pad(self.grouped(rows), padding, mode="edge")
        by_step = padded.reshape(self.groups, self.steps, self.piece, *rest).swapaxes(0, 1)
        return lax.collapse(by_step, 1, 3)

    def join(self, chunks: Array) -> Array:
        by_step = chunks.reshape(self.steps, self.groups, self.piece, *chunks.shape[2:])
        return lax.collapse(lax.collapse(by_step.swapaxes(0, 1), 1, 3)[:, : self.length], 0, 2)


def over_rows(
    kernel: Callable[..., PyTree],
    shared: PyTree,
    *rows: Array,
    bytes_per_row: int,
    cached_share: float = 0,
) -> PyTree:
    """`kernel(shared, *rows)` for a kernel that treats each row on its own.

    `bytes_per_row` is what the kernel and its reverse pass hold for one row. If that is too much
    for all rows at once they go in chunks, and the reverse pass recomputes each chunk. Sharded
    rows give results that are sharded alike.

    A kernel with many passes over its rows names the `cached_share` of those bytes that should
    stay in the cache, which only a CPU heeds.
    """
    count = len(rows[0])
    needed = count * bytes_per_row
    is_free = bytes_per_row <= _FREE_BYTES_PER_ROW or needed <= 1.25 * _CHUNK_BYTES
    steps = 1 if is_free else -(-needed // _CHUNK_BYTES)
    if jax.default_backend() == "cpu":
        steps = max(steps, int(cached_share * needed) // _CACHE_BYTES)

    def run(shared: PyTree, *rows: Array) -> PyTree:
        if min(steps, count) <= 1:
            return kernel(shared, *rows)
        devices = math.lcm(jax.device_count(), jax.typeof(rows[0]).sharding.mesh.size or 1)
        chunks = _Chunks.of(count, max(devices, -(-count // steps)), devices)
        step = jax.checkpoint(lambda chunk: kernel(shared, *chunk), policy=_SAVE_SEARCHES)
        # Fused with the write of its result, a chunk would run on one core.
        results = lax.map(functools.partial(unfused, step), tuple(map(chunks.split, rows)))
        return jax.tree.map(chunks.join, results)

    meshes = (jax.typeof(array).sharding.mesh for array in jax.tree.leaves((rows, shared)))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return run(shared, *rows)
    # Shardings are part of the types, but the inside is left to the compiler.
    spec = PartitionSpec(*jax.typeof(rows[0]).sharding.spec[:1])
    return jax.sharding.auto_axes(run, out_sharding=NamedSharding(mesh, spec))(shared, *rows)


def rows_at_once(bytes_per_row: int) -> int:
    """A number of rows that `over_rows` does not split, whatever their `cached_share`."""
    budget = _CACHE_BYTES if jax.default_backend() == "cpu" else _CHUNK_BYTES
    return max(1, budget // bytes_per_row)


def map_chunks(
    function: Callable[[PyTree], PyTree], rows: PyTree, size: int, devices: int = _GROUPS
) -> PyTree:
    """`function(rows)`, at most `size` at a time and with no copy. It is not for reverse mode.

    Rows that are known to lie on one device say so, since their chunks are then cheaper to cut.
    """
    first = jax.tree.leaves(rows)[0]
    if len(first) <= size:
        return function(rows)
    chunks, function = _Chunks.of(len(first), size, devices), jax.jit(function)

    def body(step: Array, results: PyTree) -> PyTree:
        def write(result: Array, part: Array) -> Array:
            begin = chunks.begin(step)
            return lax.dynamic_update_slice_in_dim(result, chunks.grouped(part), begin, 1)

        return jax.tree.map(write, results, function(chunks.chunk(rows, step)))

    shapes = jax.eval_shape(lambda: function(chunks.chunk(rows, jnp.int32(0))))
    like = chunks.grouped(first)
    empty = jax.tree.map(
        lambda y: jnp.zeros_like(like, y.dtype, like.shape[:2] + y.shape[1:]), shapes
    )
    results = lax.fori_loop(0, chunks.steps, body, empty)
    return jax.tree.map(lambda y: lax.collapse(y, 0, 2), results)


def accumulate_chunks(
    add: Callable[[PyTree, PyTree, PyTree], PyTree],
    start: PyTree,
    rows: PyTree,
    values: PyTree,
    size: int,
    devices: int = _GROUPS,
) -> PyTree:
    """`add(start, rows, values)`, a sum that is linear in `values`, at most `size` at a time."""
    count = len(jax.tree.leaves(values)[0])
    if count <= size:
        return add(start, rows, values)
    chunks = _Chunks.of(count, size, devices)

    def body(step: Array, so_far: PyTree) -> PyTree:
        is_new = chunks.begin(step) + jnp.arange(chunks.piece) >= step * chunks.piece
        is_new = jnp.tile(is_new, chunks.groups)
        fresh = jax.tree.map(
            lambda v: jnp.where(lax.expand_dims(is_new, range(1, v.ndim)), v, 0),
            chunks.chunk(values, step),
        )
        return add(so_far, chunks.chunk(rows, step), fresh)

    return lax.fori_loop(0, chunks.steps, body, start)
