"""Control over how XLA compiles a loop for the CPU."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import mlir


def apart(function: Callable[..., Any], *arguments: Any, native: bool = False) -> Any:
    """A call that XLA does not fuse with its surroundings.

    With `native` it becomes one function on one core, which is the only fast form of a scalar loop.
    It must then return one array.
    """
    if not native:
        return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")
    result = jax.jit(lambda *given: _depending_on(given, function(*given)))(*arguments)
    return set_xla_metadata(result, inlineable="false", xla_cpu_small_call="true")


def _depending_on(arguments: Any, result: Array) -> Array:
    """`result`, with a use of every argument that XLA cannot remove.

    XLA aborts the process if its simplifications leave a native call with an unused argument.
    """
    used = sum(x[(0,) * x.ndim] != 0 for x in jax.tree.leaves(arguments) if x.size)
    return write(result, jnp.minimum(used, 0), result[0]) if result.size else result


def read(array: Array, index: Array) -> Array:
    """`array[index]` for one index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)` for one index that is not negative."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def lower_by_target(primitive: Primitive, compute: Callable[..., Any]) -> None:
    """Compile a primitive as `compute(one_cpu, *operands, **parameters)`.

    `one_cpu` says that the operands lie whole on one CPU device, as inside `shard_map`. Elsewhere
    a scalar loop would serialise an accelerator, or gather sharded operands.
    """

    def lowering(on_cpu: bool) -> Callable[..., Any]:
        def rule(context: Any, *operands: Any, **parameters: Any) -> Any:
            axes = context.module_context.axis_context
            is_local = getattr(axes, "num_devices", None) == 1 or (
                hasattr(axes, "mesh") and set(axes.manual_axes) == set(axes.mesh.axis_names)
            )

            def function(*arrays: Array) -> Any:
                return compute(on_cpu and is_local, *arrays, **parameters)

            return mlir.lower_fun(function, primitive.multiple_results)(context, *operands)

        return rule

    mlir.register_lowering(primitive, lowering(False))
    mlir.register_lowering(primitive, lowering(True), platform="cpu")
