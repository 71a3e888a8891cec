"""Weighted sums of table rows: the inner loop of every family.

The sum and its transpose are a pair of JAX primitives, and every derivative of one is a sum of the
same kind. Left to itself, JAX would store each gathered row and weight, and transpose each gather
into a scatter with its own copy of the table.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, Int

from jaxapprox._core.compiled import compat
from jaxapprox._core.compiled.compat import (
    Primitive,
    Zero,
    native_call,
    read,
    unfused,
    varying_alike,
)
from jaxapprox._core.numerics.gaps import tangent_product, weighted
from jaxapprox._core.typing import PyTree, Table

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_MANY_INDICES = 2**14


class Stencil(NamedTuple):
    """Rows of a sparse matrix over the flat coefficients. An index may repeat within a row."""

    indices: Int[Array, "n k"]
    weights: Float[Array, "n k"]


def take(table: Table, index: Any) -> Array:
    """`table[index]` for indices known to be in range, which XLA fuses with its consumers."""
    return jnp.asarray(table).at[index].get(**_UNCHECKED)


def as_index(whole: Array, bound: float) -> Array:
    """Floats that hold whole numbers from 0 to `bound`, as int32.

    A conversion must saturate, which keeps XLA from vectorising its loop. Adding a power of two
    puts the number into the low bits instead.
    """
    limits, whole = jnp.finfo(whole.dtype), lax.stop_gradient(whole)
    if not bound < 2**limits.nmant:
        return whole.astype(jnp.int32)
    bits = lax.bitcast_convert_type(whole + 2.0**limits.nmant, f"int{limits.bits}")
    return (bits & (2 ** min(limits.nmant, 31) - 1)).astype(jnp.int32)


def stored(index: Array) -> Array:
    """Many indices, found in a pass of their own on a CPU.

    LLVM keeps all arithmetic that leads to an address out of vectors, and with it the weights that
    share that arithmetic.
    """
    return unfused(lambda x: x, index) if index.size >= _MANY_INDICES else index


def add_at(table: Array, index: Any, updates: ArrayLike) -> Array:
    """The transpose of `take`, added to `table`."""
    return table.at[index].add(updates, **_UNCHECKED)


def total(terms: Iterable[Any]) -> Any:
    """`sum` without the leading zero, which would cost an operation."""
    return functools.reduce(operator.add, terms)


def left_aligned(array: Array, other: Array) -> Array:
    """`array`, shaped to broadcast against the leading axes of `other`."""
    return lax.expand_dims(array, range(array.ndim, other.ndim))


Terms = tuple[Sequence[Array], Sequence[Array]]


class Rule(abc.ABC):
    """How the rows that a point reads, and their weights, follow from its variables.

    A rule is hashable, holds no arrays, and acts entry by entry on scalars or vectors.
    """

    reads_same_rows: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, *variables: Array) -> Terms:
        """The indices and the weights."""

    def rows(self, table: Array, *variables: Array) -> Sequence[Array]:
        """The table at the indices, for vectors of points."""
        return [take(table, index) for index in self(*variables)[0]]

    def sum(self, table: Array, *variables: Array) -> Array:
        """The weighted sum of the `rows`. An override need not be differentiable."""
        return plain_sum(self.rows(table, *variables), self(*variables)[1])

    def runs(self, *variables: Array) -> list[tuple[Array, Array]]:
        """At one point, the terms as runs of adjacent rows: the first index, and the weights."""
        return [(index, weight[None]) for index, weight in zip(*self(*variables))]

    def derivative(self, variable: int) -> "Rule | None":
        """The rule with the weights' derivatives in one variable, or None if they vanish."""
        return _Derivative(self, variable)


def stacked(indices: Sequence[Array], weights: Sequence[Array]) -> Stencil:
    return Stencil(jnp.stack(indices, axis=1).astype(jnp.int32), jnp.stack(weights, axis=1))


def plain_sum(rows: Sequence[Array], weights: Sequence[Array]) -> Array:
    """`gather_sum` in JAX's own operations, whose forward derivative is one loop too."""
    return total(weighted(left_aligned(weight, row), row) for row, weight in zip(rows, weights))


def gather_sum(
    table: Inexact[Array, "rows channels"],
    indices: Sequence[Int[Array, " n"]],
    weights: Sequence[Float[Array, " n"]],
) -> Inexact[Array, "n channels"]:
    """Σ_k weights[k] · table[indices[k]], unrolled so that it compiles to one loop."""
    return gather_by_rule(table, _Listed(len(indices)), [*indices, *weights])


def gather_by_rule(
    table: Inexact[Array, "rows channels"], rule: Rule, variables: Sequence[Array]
) -> Inexact[Array, "n channels"]:
    """`gather_sum(table, *rule(*variables))`, with no index or weight stored for derivatives."""
    table = table.astype(jnp.result_type(table, *variables))
    if compat.has_explicit_sharding(table, *variables):
        return Rule.sum(rule, table, *variables)
    return _gather_p.bind(*varying_alike([table, *jnp.broadcast_arrays(*variables)]), rule=rule)


def add_blocks(
    start: Callable[[], Array],
    blocks: Callable[[PyTree], Iterable[tuple[Sequence[Array], Array]]],
    rows: PyTree,
) -> Array:
    """On one CPU, add to `start()` what `blocks` gives for each of the `rows`, in a native loop.

    It gives pairs of a corner, whose last indices may be left out if they are 0, and an array. A
    table that `start` makes is filled in place, and one that it reads is copied.
    """

    def add_point(point: Array, table: Array) -> Array:
        for indices, block in blocks(jax.tree.map(lambda x: read(x, point), rows)):
            corner = [*indices, *[jnp.zeros_like(indices[0])] * (table.ndim - len(indices))]
            old = lax.dynamic_slice(table, corner, block.shape, allow_negative_indices=False)
            table = lax.dynamic_update_slice(
                table, old + block, corner, allow_negative_indices=False
            )
        return table

    count = len(jax.tree.leaves(rows)[0])
    return native_call(lambda: lax.fori_loop(jnp.int32(0), jnp.int32(count), add_point, start()))


@dataclasses.dataclass(frozen=True)
class _Derivative(Rule):
    rule: Rule
    variable: int

    reads_same_rows: ClassVar[bool] = True

    def __call__(self, *variables: Array) -> Terms:
        k = self.variable

        def of_one(value: Array) -> Any:
            return self.rule(*variables[:k], value, *variables[k + 1 :])[::-1]

        seed = jnp.ones_like(variables[k])
        _, slopes, indices = jax.jvp(of_one, (variables[k],), (seed,), has_aux=True)
        return indices, slopes

    def rows(self, table: Array, *variables: Array) -> Sequence[Array]:
        return self.rule.rows(table, *variables)


@dataclasses.dataclass(frozen=True)
class _Listed(Rule):
    """The variables are `count` indices and then their weights. `only` picks one, of weight 1."""

    count: int
    only: int | None = None

    def __call__(self, *variables: Array) -> Terms:
        if self.only is None:
            return variables[: self.count], variables[self.count :]
        return [variables[self.only]], [jnp.ones_like(variables[self.count + self.only])]

    def derivative(self, variable: int) -> Rule | None:
        return _Listed(self.count, variable - self.count) if self.only is None else None


@dataclasses.dataclass(frozen=True)
class _Shifted(Rule):
    """A rule with one more variable, which is added to its indices."""

    rule: Rule

    def __call__(self, *variables: Array) -> Terms:
        indices, weights = self.rule(*variables[:-1])
        return [index + variables[-1].astype(index.dtype) for index in indices], weights

    def runs(self, *variables: Array) -> list[tuple[Array, Array]]:
        runs = self.rule.runs(*variables[:-1])
        return [(first + variables[-1].astype(first.dtype), weights) for first, weights in runs]

    def derivative(self, variable: int) -> Rule | None:
        derivative = self.rule.derivative(variable)
        return None if derivative is None else _Shifted(derivative)


# Both take a linear operand and then the variables. One maps a table to values, and one back.
_gather_p = Primitive("gather_sum")
_scatter_p = Primitive("scatter_sum")


def _gather(one_cpu: bool, table: Array, *variables: Array, rule: Rule) -> Array:
    # Sums that shared their gathers would have them written to memory, which costs more.
    if one_cpu and rule.reads_same_rows:
        return unfused(lambda *operands: rule.sum(*operands), table, *variables)
    return rule.sum(table, *variables)


def _scatter(one_cpu: bool, values: Array, *variables: Array, rule: Rule, rows: int) -> Array:
    table = jnp.zeros_like(values, shape=(rows, values.shape[1]))
    indices, weights = rule(*variables)
    if not (one_cpu and values.size):
        updates = jnp.stack(weights, axis=1)[:, :, None] * values[:, None, :]
        return add_at(table, jnp.stack(indices, axis=1), updates)
    # The loop would need all listed weights in memory at once, which costs more than it saves.
    if len(variables) >= 2 * len(indices) and values.shape[1] == 1:
        for index, weight in zip(indices, weights):
            table = add_at(table, index, weight[:, None] * values)
        return table

    if values.shape[1] == 1:
        # Made to wait for the values, the variables reuse the memory of the forward pass.
        variables = tuple(jnp.where(values[:, 0] == 0, 0, v) for v in variables)

    def blocks(point: Sequence[Array]) -> list[tuple[list[Array], Array]]:
        value, *own = point
        return [([first], run[:, None] * value[None]) for first, run in rule.runs(*own)]

    return add_blocks(lambda: jnp.zeros(table.shape, table.dtype), blocks, [values, *variables])


def _derivatives(rule: Rule, tangents: Sequence[Any]) -> list[tuple[Rule, Array]]:
    """For each variable that moves the weights, their derivative and its tangent as a column."""
    moving = [(rule.derivative(k), t) for k, t in enumerate(tangents) if type(t) is not Zero]
    return [(derivative, t[:, None]) for derivative, t in moving if derivative is not None]


def _jvp(primitive: Primitive, primals: Any, tangents: Any, *, rule: Rule, **size: int) -> Any:
    linear, *variables = primals

    def apply(linear: Array, rule: Rule) -> Array:
        return primitive.bind(linear, *variables, rule=rule, **size)

    terms = [
        tangent_product(apply(linear, derivative), t)
        if primitive is _gather_p
        else apply(tangent_product(linear, t), derivative)
        for derivative, t in _derivatives(rule, tangents[1:])
    ]
    if type(tangents[0]) is not Zero:
        terms.append(apply(tangents[0], rule))
    result = apply(linear, rule)
    return result, total(terms) if terms else Zero(jax.typeof(result))


def _transpose(
    primitive: Primitive, cotangent: Any, linear: Any, *variables: Any, **static: Any
) -> Any:
    rule, rest = static["rule"], [None] * len(variables)
    if type(cotangent) is Zero:
        return [None, *rest]
    if primitive is _scatter_p:
        return [_gather_p.bind(cotangent, *variables, rule=rule), *rest]
    return [_scatter_p.bind(cotangent, *variables, rule=rule, rows=linear.aval.shape[0]), *rest]


def _abstract(linear: Any, *variables: Any, rule: Rule, rows: int | None = None) -> Any:
    count = variables[0].shape[0] if rows is None else rows
    return linear.update(shape=(count, linear.shape[1]), weak_type=False)


def _batch(
    primitive: Primitive,
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    rule: Rule,
    **size: int,
) -> tuple[Array, int]:
    """A batch is one larger sum of the same kind, which can be differentiated as such."""
    (linear, *variables), (axis, *others) = operands, axes
    if all(k is None for k in others):  # the same points: more channels
        wide = jnp.moveaxis(linear, axis or 0, 1)
        result = primitive.bind(lax.collapse(wide, 1, 3), *variables, rule=rule, **size)
        return result.reshape(len(result), *wide.shape[1:]), 1
    variables = compat.batch_in_front(variables, others)
    batch, count = variables[0].shape
    if axis is not None or primitive is _scatter_p:  # a table each: the tables end to end
        linear = linear[None] if axis is None else jnp.moveaxis(linear, axis, 0)
        rows = size.get("rows", linear.shape[1])
        linear = lax.collapse(jnp.broadcast_to(linear, (batch, *linear.shape[1:])), 0, 2)
        variables.append(rows * lax.broadcasted_iota(jnp.int32, (batch, count), 0))
        rule, size = _Shifted(rule), dict.fromkeys(size, batch * rows)
        count = count if primitive is _gather_p else rows
    flat = varying_alike([linear, *(v.ravel() for v in variables)])
    return primitive.bind(*flat, rule=rule, **size).reshape(batch, count, linear.shape[1]), 0


for _primitive, _compute in ((_gather_p, _gather), (_scatter_p, _scatter)):
    compat.define_primitive(
        _primitive,
        _compute,
        abstract=_abstract,
        batch=functools.partial(_batch, _primitive),
        jvp=functools.partial(_jvp, _primitive),
        transpose=functools.partial(_transpose, _primitive),
    )
