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

from jaxapprox._core.gather import total
from jaxapprox._core.native import apart, read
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


class _Points:
    """The windows round many points. Whatever is costly is computed once, outside all calls."""

    def __init__(self, plan: Plan, window: Window, variables: Arrays) -> None:
        self.plan, self.window, self.variables = plan, window, variables
        starts = plan.starts(window, variables)
        self.corner = [start + axis.halo for start, axis in zip(starts, plan.axes)]
        self.vectors = functools.cache(self._vectors)
        self._seeds = functools.cache(self._exponentials)

    def taps(self, factor: Factor) -> Callable[[], Arrays]:
        """The cheap step, to be fused, that gives a factor as one array for each node."""
        if self.plan.kernel._has_taps:
            seeds = self._seeds(factor.axis)
            return lambda: self.plan.taps(self.window, factor, self.variables, seeds)
        vectors = self.vectors(factor)
        return lambda: [vectors[:, j] for j in range(vectors.shape[1])]

    def _exponentials(self, k: int) -> Arrays:
        # A loop of nothing but exp is three times as fast as one that also finds the argument.
        exponents = self.plan.log_seeds(self.window, k, self.variables)
        return [apart(jnp.exp, x) if x.ndim > 1 else jnp.exp(x) for x in exponents]

    def _vectors(self, factor: Factor) -> Array:
        """A factor as one array, with a row for each point."""
        d = self.plan.dimension

        def at_point(*positions: Array) -> Array:
            return self.plan.vector(self.window, factor, [*positions, *self.variables[d:]])

        return jax.vmap(at_point)(*self.variables[:d])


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
        points = _Points(plan, window, [*positions, *variables[d:]])
        # Sums that shared their gathers would have them written to memory.
        sums = {key: _sum_of_runs(points, key, flat, channels, run) for key in leading}
        if summed == d:
            return [total(sums[term] for term in own) for own in terms]
        last = {term[-1]: points.taps(term[-1]) for term in itertools.chain(*terms)}

        def finished(term: Factors) -> Array:
            rows, taps = sums[term[:-1]], last[term[-1]]()
            columns = (rows[:, j * channels : (j + 1) * channels] for j in range(len(taps)))
            return total(plan.times(tap[:, None], column) for tap, column in zip(taps, columns))

        return apart(lambda: [total(map(finished, own)) for own in terms])

    if summed == d and plan.kernel._has_taps:
        return on_chunk(variables[:d])
    entries = sum(window) if summed == d else run
    return map_chunks(on_chunk, variables[:d], _chunk_size(entries, table.dtype))


def _sum_of_runs(points: _Points, factors: Factors, flat: Array, channels: int, run: int) -> Array:
    """Σ weight · flat[row : row + run] over the leading axes, which have these factors."""
    plan, window, summed = points.plan, points.window, len(factors)
    strides = [math.prod(plan.shape[k + 1 :]) * channels for k in range(plan.dimension)]
    looped = next(k for k in range(summed) if math.prod(window[k:summed]) <= MOST_UNROLLED)
    rows = list(itertools.product(*map(range, window[looped:summed])))
    shifts = [sum(j * stride for j, stride in zip(row, strides[looped:])) for row in rows]
    inner = list(map(points.taps, factors[looped:]))
    corner = total(k * stride for k, stride in zip(points.corner, strides))

    def slab(first: Array) -> Array:
        # Shifted views of equal length share one index, and one check of its bounds.
        views = (flat[shift : len(flat) - shifts[-1] + shift] for shift in shifts)
        taps = [make() for make in inner]
        weights = (product(own[j] for own, j in zip(taps, row)) for row in rows)
        return total(plan.times(w[:, None], runs(v, first, run)) for w, v in zip(weights, views))

    if not looped:
        return apart(slab, corner)
    outer = [points.vectors(factor).T for factor in factors[:looped]]

    def add_slab(number: Array, sums: Array) -> Array:
        digits = [number // math.prod(window[k + 1 : looped]) % window[k] for k in range(looped)]
        first = corner + total(j * stride for j, stride in zip(digits, strides)).astype(jnp.int32)
        weight = product(map(read, outer, digits))
        return apart(lambda: sums + plan.times(weight[:, None], slab(first)))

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

    def add_chunk(table: Array, positions: Arrays, values: Arrays) -> Array:
        points = _Points(plan, window, [*positions, *variables[d:]])
        vectors = points.vectors

        def block(term: Factors, value: Array) -> Arrays:
            if not merged:
                return [*map(vectors, term), value]
            row = (vectors(term[-1])[:, :, None] * value[:, None, :]).reshape(-1, length)
            return [*map(vectors, term[:-1]), row]

        blocks = [block(term, v) for by, v in zip(derivatives, values) for term in plan.terms(by)]
        *corner, last = points.corner
        corner += [last * channels] if merged else [last, jnp.zeros_like(last)]
        # As an argument, the table would be read once more, and so be copied.
        return apart(functools.partial(_add_blocks, table), corner, blocks, native=True)

    empty = jnp.zeros(shape, dtype)
    size = _chunk_size(sum(window) + length, dtype)
    table = accumulate_chunks(add_chunk, empty, variables[:d], values, size)
    return table.reshape(*plan.shape, channels)


def _add_blocks(table: Array, corners: Arrays, vectors: Sequence[Arrays]) -> Array:
    """Add, at each point's corner, the sum of the outer products of its vectors."""

    def add_block(point: Array, table: Array) -> Array:
        corner = [read(k, point) for k in corners]
        block = dense([[read(v, point).astype(table.dtype) for v in term] for term in vectors])
        block += lax.dynamic_slice(table, corner, block.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(table, block, corner, allow_negative_indices=False)

    return lax.fori_loop(0, len(corners[0]), add_block, table)


def _chunk_size(entries: int, dtype: Any) -> int:
    return max(1, _CHUNK_BYTES // (entries * dtype.itemsize))


def _whole_vectors(length: int, dtype: Any) -> int:
    lanes = _VECTOR_BYTES // dtype.itemsize
    return -(-length // lanes) * lanes


def runs(flat: Array, first: Array, length: int) -> Array:
    """The rows `flat[i : i + length]` for i in `first`."""
    axes = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(flat, first[:, None], axes, (length,), mode="promise_in_bounds")
