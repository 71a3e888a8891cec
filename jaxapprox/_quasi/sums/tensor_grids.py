"""Sums over windows at all points of a product of coordinate vectors."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxapprox._core import Table, total
from jaxapprox._quasi.sums.window_sum import window_sum
from jaxapprox._quasi.windows.boundary import Axis, on_axis, reach
from jaxapprox._quasi.windows.plan import Plan


def sum_on_product(
    plan: Plan,
    table: Array,
    level: Array,
    positions: Sequence[Table],
    parameters: Sequence[Array],
    quadrature: np.ndarray | None = None,
) -> Array:
    """`window_sum` at all combinations of the positions, of shape `(*lengths, channels)`.

    With the weights of a `quadrature`, each axis is summed with them to length 1.
    """
    d = plan.dimension
    vectors = [jnp.asarray(t, jnp.finfo(table.dtype).dtype) for t in positions]

    def summed(values: Array, k: int) -> Array:
        if quadrature is None:
            return values
        weights = on_axis(quadrature.astype(values.dtype), k, values.ndim)
        return (weights * values).sum(axis=k, keepdims=True)

    if not plan.separable:
        columns = [t.ravel() for t in jnp.meshgrid(*vectors, indexing="ij")]
        values = window_sum(plan, table, level, [*columns, *parameters])
        return functools.reduce(
            summed, range(d), values.reshape(*map(len, vectors), table.shape[-1])
        )

    # Axes that shrink the array go first. Among equals the leading axis goes last, when the array
    # is largest, since it needs no transposition.
    order = sorted(range(d), key=lambda k: (len(vectors[k]) >= plan.shape[k], -k))

    # The table is cheaper to continue than a larger array that is made from it.
    widest = plan.windows[-1]
    if all(len(t) >= 2 * size >= 8 * width for t, size, width in zip(vectors, plan.shape, widest)):
        plan, table = plan.padded(widest), plan.pad(widest, table)

    def term(labels: Sequence[Hashable]) -> Array:
        # XLA transposes faster without a channel axis of length 1.
        values = table[..., 0] if table.shape[-1] == 1 else table
        for k in order:
            rows = jnp.moveaxis(values, k, 0)
            flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
            variables = [vectors[k], *parameters[k : k + 1]]
            sums = window_sum(plan.along(k, labels[k]), flat, level, variables)
            values = summed(jnp.moveaxis(sums.reshape(len(sums), *rows.shape[1:]), 0, k), k)
        return values.reshape(*values.shape[:d], table.shape[-1])

    return total(map(term, plan.labels))


def integrate(plan: Plan, table: Array, level: Array, parameters: Sequence[Array]) -> Array:
    """The integral over the grid, with a cell as the unit of volume.

    The cells, laid on top of each other, add up to the quasi-interpolant of shifted sums of the
    table. One cell of that is integrated by Gauss's rule.
    """
    margins = [reach(width) for width in plan.windows[-1]]
    for k, (axis, margin) in enumerate(zip(plan.axes, margins)):
        table = _sum_over_cells(axis, margin, table, k)
    one_cell = dataclasses.replace(plan, axes=tuple(map(_one_cell, plan.axes, margins)))
    cheap = plan.dimension <= 2 or plan.separable
    nodes, weights = np.polynomial.legendre.leggauss(10 if cheap else 5)
    # B-splines of even degree have their knots in the middle of a cell.
    nodes, weights = np.concatenate([nodes + 1, nodes + 3]) / 4, np.tile(weights, 2) / 4
    positions = [nodes] * plan.dimension
    return sum_on_product(one_cell, table, level, positions, parameters, weights).ravel()


def _one_cell(axis: Axis, margin: int) -> Axis:
    return dataclasses.replace(axis.padded(margin), nodes=2)


def _sum_over_cells(axis: Axis, margin: int, table: Array, k: int) -> Array:
    """Along axis k, entry j is the sum of coefficient j − margin + i over all cells i."""
    extended, cells = jnp.moveaxis(axis.extend(table, k, margin), k, 0), axis.nodes - 1
    first = extended[:cells].sum(axis=0, keepdims=True)
    changes = jnp.cumsum(extended[cells:] - extended[: 2 * margin + 1], axis=0)
    return jnp.moveaxis(jnp.concatenate([first, first + changes]), 0, k)
