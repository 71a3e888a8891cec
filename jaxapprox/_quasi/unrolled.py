"""Sums over windows in the form that XLA compiles best for one CPU.

The kernel must separate, and the table must be padded, so that a window is a block of it. The sum
goes row by row, since XLA turns contiguous runs into vector loads but scalar gathers into slow
ones. The transpose adds one block per point, in a loop that is compiled as a whole.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxapprox._core.gather import total
from jaxapprox._quasi.boundary import MOST_UNROLLED
from jaxapprox._quasi.chunks import Arrays, accumulate_chunks, map_chunks
from jaxapprox._quasi.kernel import product
from jaxapprox._quasi.plan import Derivative, Factor, Plan, dense
from jaxapprox._quasi.truncation import Window

_MOST_PARTIAL_SUMS = 12
_VECTOR_BYTES = 32
_CHUNK_BYTES = 4 * 2**20

Factors = tuple[Factor, ...]


def suits(plan: Plan, derivatives: Sequence[Derivative], window: Window) -> bool:
    """Whether the unrolled program is small enough to compile quickly."""
    if not plan.separable or max(window) > MOST_UNROLLED:
        return False
    return len({term[:-1] for by in derivatives for term in plan.terms(by)}) <= _MOST_PARTIAL_SUMS


def gather(
    plan: Plan, derivatives: Sequence[Derivative], window: Window, table: Array, variables: Arrays
) -> Arrays:
    """Each derivative of the sum at each point, of shape `(n, channels)`."""
    d, channels = plan.dimension, table.shape[-1]
    # A small window is summed in one pass. Otherwise the last axis is left to a second pass.
    summed = d if math.prod(window) <= MOST_UNROLLED else d - 1
    run = channels if summed == d else _whole_vectors(window[-1] * channels, table.dtype)
    flat = jnp.pad(table.ravel(), (0, run - math.prod(window[summed:]) * channels))
    terms = [plan.terms(by) for by in derivatives]
    leading = dict.fromkeys(term[:summed] for term in itertools.chain(*terms))

    def on_chunk(positions: Arrays) -> Arrays:
        point = [*positions, *variables[d:]]
        # Sums that shared their gathers would have them written to memory.
        first_pass = functools.partial(_sum_of_runs, plan, window, channels, run)
        sums = {key: _apart(functools.partial(first_pass, key), flat, point) for key in leading}
        if summed == d:
            return [total(sums[term] for term in own) for own in terms]

        def second_pass(point: Arrays) -> Arrays:
            def finished(term: Factors) -> Array:
                runs, taps = sums[term[:-1]], _taps(plan, window, term[-1], point)
                columns = (runs[:, j * channels : (j + 1) * channels] for j in range(len(taps)))
                return total(plan.times(tap[:, None], column) for tap, column in zip(taps, columns))

            return [total(map(finished, own)) for own in terms]

        return _apart(second_pass, point)

    if summed == d and plan.kernel._has_taps:
        return on_chunk(variables[:d])
    entries = sum(window) if summed == d else run
    return map_chunks(on_chunk, variables[:d], _chunk_size(entries, table.dtype))


def gather_unpadded(
    plan: Plan, derivatives: Sequence[Derivative], window: Window, table: Array, variables: Arrays
) -> Arrays:
    """`gather` for too few points to pay for padding, in one native loop that folds the weights."""
    d, channels = plan.dimension, table.shape[-1]

    def reduce(block: Array, vector: Array) -> Array:
        return total(plan.times(vector[j], block[j]) for j in range(len(vector)))

    def loop(flat: Array, variables: Arrays) -> Arrays:
        def at_point(positions: Arrays) -> Arrays:
            point = [*positions, *variables[d:]]
            starts = plan.starts(window, point)
            rows = plan.indices(window, starts)
            block = _runs(flat, rows.ravel() * channels, channels).reshape(*rows.shape, channels)
            sums = (
                plan.folded(window, starts, plan.weights(window, point, by)) for by in derivatives
            )
            return [total(functools.reduce(reduce, term, block) for term in own) for own in sums]

        return lax.map(at_point, variables[:d])

    return _apart(loop, table.ravel(), variables, native=True)


def _sum_of_runs(
    plan: Plan,
    window: Window,
    channels: int,
    run: int,
    factors: Factors,
    flat: Array,
    point: Arrays,
) -> Array:
    """Σ weight · flat[row : row + run] over the leading axes, which have these factors."""
    summed, strides = len(factors), _strides(plan, channels)
    looped = next(k for k in range(summed) if math.prod(window[k:summed]) <= MOST_UNROLLED)
    rows = list(itertools.product(*map(range, window[looped:summed])))
    shifts = [sum(j * stride for j, stride in zip(row, strides[looped:])) for row in rows]
    taps = [_taps(plan, window, factor, point) for factor in factors[looped:]]

    def slab(first: Array) -> Array:
        # Shifted views of equal length share one index, and one check of its bounds.
        views = (flat[shift : len(flat) - shifts[-1] + shift] for shift in shifts)
        weights = (product(own[j] for own, j in zip(taps, row)) for row in rows)
        return total(plan.times(w[:, None], _runs(v, first, run)) for w, v in zip(weights, views))

    corner = total(k * stride for k, stride in zip(_corner(plan, window, point), strides))
    if not looped:
        return slab(corner)
    outer = [_vectors(plan, window, factor, point).T for factor in factors[:looped]]

    def add_slab(number: Array, sums: Array) -> Array:
        digits = [number // math.prod(window[k + 1 : looped]) % window[k] for k in range(looped)]
        first = corner + total(j * stride for j, stride in zip(digits, strides)).astype(jnp.int32)
        return sums + plan.times(product(map(_row, outer, digits))[:, None], slab(first))

    zeros = jnp.zeros((len(corner), run), flat.dtype)
    return lax.fori_loop(0, math.prod(window[:looped]), add_slab, zeros)


def scatter(
    plan: Plan, derivatives: Sequence[Derivative], window: Window, values: Arrays, variables: Arrays
) -> Array:
    """The transpose of `gather` in the table."""
    d, channels, dtype = plan.dimension, values[0].shape[-1], values[0].dtype
    # A few channels are merged with the last axis, so that the rows of a block fill vectors.
    merged = channels * dtype.itemsize < 2 * _VECTOR_BYTES
    shape = (*plan.shape[:-1], plan.shape[-1] * channels) if merged else (*plan.shape, channels)
    length = window[-1] * channels if merged else channels
    spare = _whole_vectors(length, dtype) - length if merged else 0

    def add_chunk(table: Array, positions: Arrays, values: Arrays) -> Array:
        point = [*positions, *variables[d:]]
        vectors = functools.cache(lambda factor: _vectors(plan, window, factor, point))

        def block(term: Factors, value: Array) -> Arrays:
            if not merged:
                return [*map(vectors, term), value]
            row = (vectors(term[-1])[:, :, None] * value[:, None, :]).reshape(-1, length)
            return [*map(vectors, term[:-1]), jnp.pad(row, [(0, 0), (0, spare)])]

        blocks = [block(term, v) for by, v in zip(derivatives, values) for term in plan.terms(by)]
        *corner, last = _corner(plan, window, point)
        corner += [last * channels] if merged else [last, jnp.zeros_like(last)]
        return _apart(_add_blocks, table, corner, blocks, native=True)

    empty = jnp.zeros((*shape[:-1], shape[-1] + spare), dtype)
    size = _chunk_size(sum(window) + length, dtype)
    table = accumulate_chunks(add_chunk, empty, variables[:d], values, size)
    return table[..., : shape[-1]].reshape(*plan.shape, channels)


def _add_blocks(table: Array, corners: Arrays, vectors: Sequence[Arrays]) -> Array:
    """Add, at each point's corner, the sum of the outer products of its vectors."""

    def add_block(point: Array, table: Array) -> Array:
        corner = [_row(k, point) for k in corners]
        block = dense([[_row(v, point).astype(table.dtype) for v in term] for term in vectors])
        block += lax.dynamic_slice(table, corner, block.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(table, block, corner, allow_negative_indices=False)

    return lax.fori_loop(0, len(corners[0]), add_block, table)


def _taps(plan: Plan, window: Window, factor: Factor, point: Arrays) -> Arrays:
    """A factor at each node of the window: one array over the points for each."""
    if plan.kernel._has_taps:
        return plan.taps(window, factor, point)
    vectors = _apart(functools.partial(_vectors, plan, window, factor), point)
    return [vectors[:, j] for j in range(vectors.shape[1])]


def _vectors(plan: Plan, window: Window, factor: Factor, point: Arrays) -> Array:
    """A factor as one array, with a row for each point."""

    def at_point(*positions: Array) -> Array:
        return plan.vector(window, factor, [*positions, *point[plan.dimension :]])

    return jax.vmap(at_point)(*point[: plan.dimension])


def _corner(plan: Plan, window: Window, point: Arrays) -> Arrays:
    return [start + axis.halo for start, axis in zip(plan.starts(window, point), plan.axes)]


def _strides(plan: Plan, channels: int) -> list[int]:
    return [math.prod(plan.shape[k + 1 :]) * channels for k in range(plan.dimension)]


def _chunk_size(entries: int, dtype: Any) -> int:
    return max(1, _CHUNK_BYTES // (entries * dtype.itemsize))


def _whole_vectors(length: int, dtype: Any) -> int:
    lanes = _VECTOR_BYTES // dtype.itemsize
    return -(-length // lanes) * lanes


def _runs(flat: Array, first: Array, length: int) -> Array:
    axes = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(flat, first[:, None], axes, (length,), mode="promise_in_bounds")


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _apart(function: Callable[..., Any], *arguments: Any, native: bool = False) -> Any:
    """A call that XLA does not fuse with its surroundings, or compiles as one native function."""
    if not native:
        return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")

    def probed(first: Any, *rest: Any) -> Any:
        # XLA aborts if a native call has an argument that nothing reads.
        return function(first, *rest), [x[(0,) * x.ndim] == 0 for x in jax.tree.leaves(rest)]

    results = jax.jit(probed)(*arguments)
    results = set_xla_metadata(results, inlineable="false", xla_cpu_small_call="true")
    return lax.optimization_barrier(results)[0]
