"""Keeping sharded samples where they are."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def reducing(function: Function) -> Function:
    """For a function that sums over samples: under explicit sharding, leave it to the compiler.

    Its result is then on every device.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        arrays, rest = eqx.partition(arguments, lambda leaf: isinstance(leaf, Array))
        meshes = (jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arrays))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arguments)
        return jax.sharding.auto_axes(
            lambda arrays: function(*eqx.combine(arrays, rest)),
            out_sharding=NamedSharding(mesh, PartitionSpec()),
        )(arrays)

    return cast(Function, wrapped)


def hand_size(count: int, hands: int) -> int:
    """The rows in each hand of `dealt`. Unless the devices divide it, XLA gathers the array."""
    devices = 1 if hands == 1 else jax.device_count()
    return -(-count // (hands * devices)) * devices


def dealt(array: Array, hands: int) -> Array:
    """Rows dealt in turn onto a new second axis, and filled up with zeros.

    Each hand takes rows from every part of the array, so it is sharded as the array is.
    """
    size = hand_size(len(array), hands)
    padding = [(0, size * hands - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(size, hands, *array.shape[1:])
