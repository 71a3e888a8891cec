"""Sums over windows at all points of a product of coordinate vectors."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxapprox._core.gather import take, total
from jaxapprox._quasi.boundary import Axis, on_axis, reach
from jaxapprox._quasi.plan import Plan
from jaxapprox._quasi.truncation import Window
from jaxapprox._quasi.window_sum import window_sum

_UNROLLED_TAPS = 32


def sum_on_product(
    plan: Plan,
    table: Array,
    level: Array,
    positions: Sequence[np.ndarray],
    parameters: Sequence[Array],
) -> Array:
    """`window_sum` at all combinations of the positions, of shape `(*lengths, channels)`."""
    if plan.kernel._terms(plan.dimension) is not None:
        one = functools.partial(_separable, plan, table, positions, parameters)
        return lax.switch(level, [functools.partial(one, window) for window in plan.windows])
    vectors = (jnp.asarray(t, jnp.finfo(table.dtype).dtype) for t in positions)
    columns = [t.ravel() for t in jnp.meshgrid(*vectors, indexing="ij")]
    values = window_sum(plan, table, level, [*columns, *parameters])
    return values.reshape(*map(len, positions), table.shape[-1])


def integrate(plan: Plan, table: Array, level: Array, parameters: Sequence[Array]) -> Array:
    """The integral over the grid, with a cell as the unit of volume.

    The cells, laid on top of each other, add up to the quasi-interpolant of shifted sums of the
    table. One cell of that is integrated by Gauss's rule.
    """
    margins = [reach(width) for width in plan.windows[-1]]
    for k, (axis, margin) in enumerate(zip(plan.axes, margins)):
        table = _sum_over_cells(axis, margin, table, k)
    one_cell = dataclasses.replace(plan, axes=tuple(map(_one_cell, plan.axes, margins)))
    cheap = plan.dimension <= 2 or plan.kernel._terms(plan.dimension) is not None
    nodes, weights = np.polynomial.legendre.leggauss(10 if cheap else 5)
    # B-splines of even degree have their knots in the middle of a cell.
    nodes, weights = np.concatenate([nodes + 1, nodes + 3]) / 4, np.tile(weights, 2) / 4
    values = sum_on_product(one_cell, table, level, [nodes] * plan.dimension, parameters)
    for _ in plan.axes:
        values = (on_axis(weights.astype(values.dtype), 0, values.ndim) * values).sum(axis=0)
    return values


def _one_cell(axis: Axis, margin: int) -> Axis:
    return Axis(2, "sample", margin, period=axis.period)


def _sum_over_cells(axis: Axis, margin: int, table: Array, k: int) -> Array:
    """Along axis k, entry j is the sum of coefficient j − margin + i over all cells i."""
    extended, cells = jnp.moveaxis(axis.extend(table, k, margin), k, 0), axis.nodes - 1
    first = extended[:cells].sum(axis=0, keepdims=True)
    changes = jnp.cumsum(extended[cells:] - extended[: 2 * margin + 1], axis=0)
    return jnp.moveaxis(jnp.concatenate([first, first + changes]), 0, k)


def _separable(
    plan: Plan,
    table: Array,
    positions: Sequence[np.ndarray],
    parameters: Sequence[Array],
    window: Window,
) -> Array:
    dtype = jnp.finfo(table.dtype).dtype

    @functools.cache
    def taps(k: int, label: Any) -> tuple[Array, Array]:
        axis, width, D = plan.axes[k], window[k], parameters[k] if parameters else None

        def at_point(start: Array, local: Array) -> tuple[Array, Array]:
            offsets = local - np.arange(width, dtype=dtype)
            weights = plan.kernel._window_factor(offsets, D, label, axis)
            return axis.indices(start, width), axis.fold(start, width, weights)

        starts = axis.start(positions[k], width)
        return jax.vmap(at_point, out_axes=1)(starts, (positions[k] - starts).astype(dtype))

    # Axes that shrink the array go first. Among equals the leading axis goes last, since it is
    # the fastest: it combines whole rows.
    order = sorted(range(plan.dimension), key=lambda k: (len(positions[k]) >= plan.shape[k], -k))

    def term(labels: Sequence[Any]) -> Array:
        values = table
        for k in order:
            values = _apply_along(plan, values, k, *taps(k, labels[k]))
        return values

    return total(map(term, plan.kernel._terms(plan.dimension) or ()))


def _apply_along(plan: Plan, values: Array, k: int, indices: Array, weights: Array) -> Array:
    """Σ_j weights[j, i] · values[indices[j, i]] along axis k."""

    def tap(index: Array, weight: Array) -> Array:
        picked = take(values, (slice(None),) * k + (index,))
        return plan.times(on_axis(weight, k, values.ndim), picked)

    if len(indices) <= _UNROLLED_TAPS:
        return total(tap(indices[j], weights[j]) for j in range(len(indices)))
    add_tap = jax.checkpoint(lambda sum_, row: (sum_ + tap(*row), None))
    return lax.scan(add_tap, tap(indices[0], weights[0]), (indices[1:], weights[1:]), unroll=8)[0]
