"""Weighted sums of table rows: the inner loop of every family."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact, Int

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Stencil(NamedTuple):
    """Rows of a sparse matrix over the flat coefficients. An index may repeat within a row."""

    indices: Int[Array, "n k"]
    weights: Float[Array, "n k"]


def take(table: Array, index: Any) -> Array:
    """`table[index]` for indices known to be in range, which XLA fuses with its consumers."""
    return table.at[index].get(**_UNCHECKED)


def add_at(table: Array, index: Any, updates: Array) -> Array:
    """The transpose of `take`, added to `table`."""
    return table.at[index].add(updates, **_UNCHECKED)


def total(terms: Iterable[Any]) -> Any:
    """`sum` without the leading zero, which would cost an operation."""
    return functools.reduce(operator.add, terms)


@jax.custom_jvp
def weighted(weight: Array, value: Array) -> Array:
    """`weight * value`, except that a missing value does not spoil a sum that gives it no weight.

    The derivative in `weight` does depend on the missing value, so it stays NaN.
    """
    negligible = jnp.abs(weight) <= 64 * jnp.finfo(weight.dtype).eps
    return jnp.where(negligible & ~jnp.isfinite(value), 0, weight * value)


weighted.defjvps(
    lambda tangent, _, weight, value: tangent * value,
    lambda tangent, _, weight, value: weight * tangent,
)


def gather_sum(
    table: Inexact[Array, "rows channels"],
    indices: Sequence[Int[Array, " n"]],
    weights: Sequence[Float[Array, " n"]],
) -> Inexact[Array, "n channels"]:
    """Σ_k weights[k] · table[indices[k]], unrolled so that it compiles to one loop."""
    return total(weighted(w[:, None], take(table, i)) for i, w in zip(indices, weights))
