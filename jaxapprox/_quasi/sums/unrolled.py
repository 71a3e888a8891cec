"""Sums over windows in the form that XLA compiles best for one CPU.

The kernel must separate, and the table must be padded, so that a window is a block of it. A small
window is summed in one loop, vectorised over the windows. A large one goes row by row, since XLA
turns contiguous runs into vector loads. The transpose adds a block per turn of a native loop.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxapprox._core import (
    accumulate_chunks,
    add_blocks,
    map_chunks,
    read,
    stored,
    take,
    total,
    unfused,
)
from jaxapprox._quasi.kernels.kernel import product
from jaxapprox._quasi.windows.boundary import on_axis
from jaxapprox._quasi.windows.plan import Arrays, Derivative, Factor, Plan
from jaxapprox._quasi.windows.truncation import Window

_MOST_ROWS = 40
_MOST_IN_ONE_PASS = 64
_MOST_PARTIAL_SUMS = 12
_VECTOR_BYTES = 32
_CHUNK_BYTES = 4 * 2**20

Factors = tuple[Factor, ...]


def suits(plan: Plan, derivatives: Sequence[Derivative], window: Window) -> bool:
    """Whether the unrolled program is small enough to compile quickly."""
    if not plan.separable or max(window) > _MOST_ROWS:
        return False
    return len({term[:-1] for by in derivatives for term in plan.terms(by)}) <= _MOST_PARTIAL_SUMS


class _Windows:
    """The windows round many points. Whatever is costly is computed once, outside all calls."""

    def __init__(self, plan: Plan, window: Window, variables: Arrays) -> None:
        self.plan, self.window, self.variables = plan, window, variables
        self.vectors = functools.cache(self._vectors)
        self._seeds = functools.cache(self._exponentials)

    def starts(self) -> list[Array]:
        """The index of each window's first entry along each axis."""
        nodes = self.plan.starts(self.window, self.variables)
        return [node + axis.halo for node, axis in zip(nodes, self.plan.axes)]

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
        return [unfused(jnp.exp, x) if x.ndim > 1 else jnp.exp(x) for x in exponents]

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
    summed = d if math.prod(window) <= _MOST_IN_ONE_PASS else d - 1
    run = channels if summed == d else _whole_vectors(window[-1] * channels, table.dtype)
    flat = jnp.pad(table.ravel(), (0, run - math.prod(window[summed:]) * channels))
    terms = [plan.terms(by) for by in derivatives]
    leading = dict.fromkeys(term[:summed] for term in itertools.chain(*terms))
    is_one_loop = summed == d and plan.is_polynomial
    # Sums that shared their gathers would have them written to memory.
    call = _fused_once if is_one_loop and len(leading) == channels == 1 else unfused

    def on_chunk(positions: Arrays) -> Arrays:
        windows = _Windows(plan, window, [*positions, *variables[d:]])
        sums = {key: _sum_of_runs(windows, key, flat, channels, run, call) for key in leading}
        if summed == d:
            return [total(sums[term] for term in own) for own in terms]
        last = {term[-1]: windows.taps(term[-1]) for term in itertools.chain(*terms)}

        def finished(term: Factors) -> Array:
            rows, taps = sums[term[:-1]], last[term[-1]]()
            columns = (rows[:, j * channels : (j + 1) * channels] for j in range(len(taps)))
            return total(map(plan.times, taps, columns))

        return unfused(lambda: [total(map(finished, own)) for own in terms])

    # Chunks keep temporaries in the cache, but their results must be copied into place.
    if is_one_loop or (summed == d and plan.kernel._has_taps and channels > 4):
        return on_chunk(variables[:d])
    entries = sum(window) if summed == d else run
    return map_chunks(on_chunk, variables[:d], _chunk_size(entries, table.dtype), devices=1)


def _sum_of_runs(
    windows: _Windows,
    factors: Factors,
    flat: Array,
    channels: int,
    run: int,
    call: Callable[..., Array],
) -> Array:
    """Σ weight · flat[row : row + run] over the leading axes, which have these factors."""
    plan, window, summed = windows.plan, windows.window, len(factors)
    strides = [math.prod(plan.shape[k + 1 :]) * channels for k in range(plan.dimension)]
    most = _MOST_IN_ONE_PASS if summed == plan.dimension else _MOST_ROWS
    looped = next(k for k in range(summed) if math.prod(window[k:summed]) <= most)
    last = sum((window[k] - 1) * strides[k] for k in range(looped, summed))
    inner = {k: windows.taps(factors[k]) for k in range(looped, summed)}
    corner = total(start * stride for start, stride in zip(windows.starts(), strides))

    def slab(first: Array) -> Array:
        taps = {k: make() for k, make in inner.items()}

        def from_axis(k: int, shift: int) -> Array:
            if k == summed:
                # Shifted views of equal length share one index, and one check of its bounds.
                return _runs(flat[shift : len(flat) - last + shift], first, run)
            rest = (from_axis(k + 1, shift + j * strides[k]) for j in range(window[k]))
            return total(map(plan.times, taps[k], rest))

        return from_axis(looped, 0).reshape(len(first), run)

    if not looped:
        return call(slab, corner)
    outer = [windows.vectors(factor).T for factor in factors[:looped]]

    def add_slab(number: Array, sums: Array) -> Array:
        digits = [number // math.prod(window[k + 1 : looped]) % window[k] for k in range(looped)]
        first = corner + total(j * stride for j, stride in zip(digits, strides))
        weight = product(map(read, outer, digits))
        return unfused(lambda: sums + plan.times(weight, slab(first)))

    zeros = jnp.zeros_like(flat, shape=(len(corner), run))
    return lax.fori_loop(jnp.int32(0), jnp.int32(math.prod(window[:looped])), add_slab, zeros)


def _fused_once(function: Callable[[Array], Array], corner: Array) -> Array:
    """A call that XLA may fuse with one reader, but does not copy into several.

    The copies would share their gathers. A division, here by 1, is too costly for XLA to copy.
    """
    sums = function(corner := stored(corner))
    one = jnp.ones((), sums.real.dtype)
    return sums / jnp.where(corner < 0, 2 * one, one)[:, None]


def scatter(
    plan: Plan, derivatives: Sequence[Derivative], window: Window, values: Arrays, variables: Arrays
) -> Array:
    """The transpose of `gather` in the table."""
    d, channels = plan.dimension, values[0].shape[1]
    terms = [plan.terms(by) for by in derivatives]
    factors = list(dict.fromkeys(itertools.chain(*itertools.chain(*terms))))

    dtype, width = values[0].dtype, window[-1]
    # Rows of whole vectors need no masked stores, which are slow.
    spare = 0 if plan.is_polynomial or channels > 1 else _whole_vectors(width, dtype) - width

    def blocks(point: Sequence[Arrays]) -> list[tuple[Arrays, Array]]:
        positions, values, vectors = point
        windows = _Windows(plan, window, positions)
        vectors = vectors or [plan.vector(window, factor, positions) for factor in factors]
        along = {f: on_axis(vector, f.axis, d + 1) for f, vector in zip(factors, vectors)}
        block = total(
            product([on_axis(value, d, d + 1), *(along[factor] for factor in term[::-1])])
            for own, value in zip(terms, values)
            for term in own
        )
        if spare:  # which a value that is not finite must not reach
            block = jnp.where(lax.broadcasted_iota(np.int32, block.shape, d - 1) < width, block, 0)
        return [(windows.starts(), block)]

    def add_chunk(table: Array | None, positions: Arrays, values: Arrays) -> Array:
        windows = _Windows(plan, window, [*positions, *variables[d:]])

        def vectors(factor: Factor) -> Array:
            more = spare if factor.axis == d - 1 else 0
            if not plan.kernel._has_taps:
                return jnp.pad(windows.vectors(factor), [(0, 0), (0, more)])
            taps = list(windows.taps(factor)())
            return jnp.stack(taps + taps[:1] * more, axis=1)

        # Only a polynomial is cheap enough for scalar code.
        own = [] if plan.is_polynomial else list(map(vectors, factors))
        return add_blocks(
            lambda: jnp.zeros(shape, dtype) if table is None else table,
            blocks,
            [positions, values, own],
        )

    shape = (*plan.shape[:-1], plan.shape[-1] + spare, channels)
    if plan.is_polynomial:
        return add_chunk(None, variables[:d], values)
    # Each chunk copies the table.
    size = 2 * _chunk_size(sum(window[factor.axis] for factor in factors), dtype)
    table = jnp.zeros_like(values[0], shape=shape)
    sums = accumulate_chunks(add_chunk, table, variables[:d], values, size, devices=1)
    return sums[..., : plan.shape[-1], :]


def _chunk_size(entries: int, dtype: np.dtype) -> int:
    return max(1, _CHUNK_BYTES // (entries * dtype.itemsize))


def _whole_vectors(length: int, dtype: np.dtype) -> int:
    lanes = _VECTOR_BYTES // dtype.itemsize
    return -(-length // lanes) * lanes


def _runs(flat: Array, first: Array, length: int) -> Array:
    """The rows `flat[i : i + length]` for i in `first`. Single entries fuse best as a vector."""
    if length == 1:
        return take(flat, first)
    axes = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(flat, first[:, None], axes, (length,), mode="promise_in_bounds")
