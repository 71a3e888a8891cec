"""Cheap calls outside `jit`.

To find its program, `jit` flattens a module and compares all of its static fields, in Python. That
takes as long as evaluating a few points. Modules are frozen, so once for each of them is enough.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax


def method_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)`, for a function of a module and arrays."""
    bound: dict[int, Callable[..., Any]] = {}

    @functools.lru_cache(1024)
    def compiled(structure: Any) -> Callable[..., Any]:
        return jax.jit(lambda leaves, *arrays: function(structure.unflatten(leaves), *arrays))

    def call(module: Any, *arrays: Any) -> Any:
        if (key := id(module)) not in bound:
            leaves, structure = jax.tree.flatten(module)
            bound[key] = functools.partial(compiled(structure), leaves)
            weakref.finalize(module, bound.pop, key, None)
        return bound[key](*arrays)

    return call
