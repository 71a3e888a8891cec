"""Tools for our own primitives, and for the loops that they compile to on a CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import mlir


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """A call that XLA does not fuse with its surroundings."""
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


def read(array: Array, index: Array) -> Array:
    """`array[index]` for one index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)` for one index that is not negative."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def varying_alike(operands: Sequence[Array]) -> list[Array]:
    """Inside `shard_map`, a primitive's operands cast to vary over the same devices."""
    own = [jax.typeof(x).manual_axis_type.varying for x in operands]
    missing = [tuple(frozenset().union(*own) - axes) for axes in own]
    return [lax.pcast(x, axes, to="varying") if axes else x for x, axes in zip(operands, missing)]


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
