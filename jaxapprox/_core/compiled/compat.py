"""Everything that relies on internal or experimental parts of JAX and XLA.

Each use has a plain fallback that is slower and gives the same values. `tests/core/test_compat.py`
fails when a new release makes one of them necessary.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxapprox._core.precision import promoting

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]
try:
    from jax._src.core import trace_state_clean
except ImportError:
    trace_state_clean = None  # type: ignore[assignment]

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "ShapedArray",
    "Tracer",
    "Var",
    "eval_jaxpr",
]

Result = TypeVar("Result")
Zero, is_undefined_primal = ad.Zero, ad.is_undefined_primal


def is_eager() -> bool:
    """Whether no transformation is tracing the caller."""
    return trace_state_clean is not None and trace_state_clean()


def is_set(flag: str) -> bool:
    """Whether one of JAX's options is on."""
    return getattr(jax.config, flag)


def outside_traces() -> AbstractContextManager[None]:
    """A context in which JAX computes as if no transformation were tracing."""
    return jax.core.eval_context()


def rebuilt_jaxpr(
    source: Jaxpr, inputs: Sequence[Var], equations: Sequence[JaxprEqn], outputs: Sequence[Var]
) -> Jaxpr:
    """A jaxpr without constants, made of parts of `source`."""
    names = source.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr((), inputs, outputs, equations, source.effects, names)


def sparse_matrix(values: Array, positions: Array, shape: tuple[int, int]) -> "BCOO":
    from jax.experimental.sparse import BCOO

    return BCOO((values, positions), shape=shape)


def unfused(function: Callable[..., Result], *arguments: object) -> Result:
    """A call that XLA does not fuse with its surroundings on a CPU. Elsewhere, a plain call."""
    return _with_hints(function, arguments, inlineable="false")


def native_call(function: Callable[..., Result], *arguments: object) -> Result:
    """A call that XLA compiles for a CPU as one scalar function, loops and all.

    `function` may hold loops, conditionals, dynamic slices and elementwise work. A scatter, sort,
    matrix product or `unfused` call in it does not link. Use it only where `one_cpu` holds.
    Two such calls share their scratch memory, and so never run side by side.
    """
    closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()

    def with_witness(*operands: Array) -> tuple[list[Array], Array]:
        """XLA aborts if the call has an operand that it does not read, so read them all."""
        firsts = (jnp.real(x.ravel()[0]).astype("float32") for x in operands)
        return eval_jaxpr(closed.jaxpr, operands), sum(firsts, jnp.float32(0))

    if not all(x.size for x in closed.consts):
        return function(*arguments)
    # XLA would also move constants into the call, and so leave their operands unread.
    operands = lax.optimization_barrier([jnp.asarray(x) for x in closed.consts])
    hints = {"inlineable": "false", "xla_cpu_small_call": "true"}
    results, witness = _with_hints(with_witness, operands, **hints)
    results = [_keep_p.bind(result, witness) for result in results]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_hints(
    function: Callable[..., Result], arguments: Sequence[object], **hints: str
) -> Result:
    if set_xla_metadata is None or is_set("jax_disable_jit"):
        return function(*arguments)
    tag = functools.partial(_cpu_hints_p.bind, hints=tuple(hints.items()))
    return jax.tree.map(tag, jax.jit(function)(*arguments))


def _lower_hints(context: Any, value: object, *, hints: Sequence[tuple[str, str]]) -> Any:
    if tuple(context.module_context.platforms) != ("cpu",):
        return [value]
    return mlir.lower_fun(lambda x: set_xla_metadata(x, **dict(hints)), False)(context, value)


# The identity. In a program for a CPU alone, it marks the operation that made its operand.
_cpu_hints_p = Primitive("cpu_hints")
_cpu_hints_p.def_impl(lambda value, hints: value)
_cpu_hints_p.def_abstract_eval(lambda value, hints: value)
batching.defvectorized(_cpu_hints_p)
ad.deflinear2(_cpu_hints_p, lambda cotangent, _, hints: [cotangent])
mlir.register_lowering(_cpu_hints_p, _lower_hints, cacheable=False)


# Its first operand. JAX then does not drop the second as unused.
_keep_p = Primitive("keep")
_keep_p.def_impl(lambda value, other: value)
_keep_p.def_abstract_eval(lambda value, other: value)
mlir.register_lowering(_keep_p, lambda context, value, other: [value])


def read(array: Array, index: Array) -> Array:
    """`array[index]` for one index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)` for one index that is not negative."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def has_explicit_sharding(*arrays: ArrayLike) -> bool:
    """Whether the layout on devices is part of a type, which only JAX's own operations track."""
    return any(jax.typeof(x).sharding.mesh.explicit_axes for x in arrays)


def varying_alike(operands: Sequence[Array]) -> list[Array]:
    """Inside `shard_map`, a primitive's operands cast to vary over the same devices."""
    types = [jax.typeof(x) for x in operands]
    own = [t.manual_axis_type.varying if hasattr(t, "manual_axis_type") else t.vma for t in types]
    missing = [tuple(frozenset().union(*own) - axes) for axes in own]
    return [_varying(x, axes) if axes else x for x, axes in zip(operands, missing)]


def _varying(x: Array, axes: tuple[str, ...]) -> Array:
    if hasattr(lax, "pcast"):
        return lax.pcast(x, axes, to="varying")
    return lax.pvary(x, axes)  # type: ignore[attr-defined]


def define_primitive(
    primitive: Primitive,
    compute: Callable[..., Any],
    *,
    abstract: Callable[..., Any],
    batch: Callable[..., Any],
    jvp: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
) -> None:
    """Give a primitive its rules. `compute` is as in `lower_by_target`."""
    primitive.def_impl(promoting(functools.partial(compute, False)))
    primitive.def_abstract_eval(abstract)
    lower_by_target(primitive, compute)
    batching.primitive_batchers[primitive] = promoting(batch)
    if jvp is not None:
        ad.primitive_jvps[primitive] = promoting(jvp)
    if transpose is not None:
        ad.primitive_transposes[primitive] = promoting(transpose)


def batch_in_front(operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """In a batching rule, operands of one shape, all with the batch as their first axis."""
    moved = [x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(operands, axes)]
    return list(jnp.broadcast_arrays(*moved))


def lower_by_target(primitive: Primitive, compute: Callable[..., Any]) -> None:
    """Compile a primitive as `compute(one_cpu, *operands, **parameters)`.

    `one_cpu` says that the operands lie whole on one CPU device, as inside `shard_map`. Elsewhere
    a scalar loop would serialise an accelerator, or gather sharded operands.
    """

    def lowering(on_cpu: bool) -> Callable[..., Any]:
        def rule(context: Any, *operands: object, **parameters: object) -> Any:
            axes = context.module_context.axis_context
            is_local = getattr(axes, "num_devices", None) == 1 or (
                hasattr(axes, "mesh") and set(axes.manual_axes) == set(axes.mesh.axis_names)
            )

            @promoting
            def function(*arrays: Array) -> Any:
                return compute(on_cpu and is_local, *arrays, **parameters)

            if is_local:  # A loop need not then tell which of its values vary over the devices.
                plain = [ShapedArray(x.shape, x.dtype, x.weak_type) for x in context.avals_in]
                context = context.replace(avals_in=plain)
            return mlir.lower_fun(function, primitive.multiple_results)(context, *operands)

        return rule

    mlir.register_lowering(primitive, lowering(False))
    mlir.register_lowering(primitive, lowering(True), platform="cpu")
