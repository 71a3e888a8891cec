"""The families that the contract suite runs over: each module here lists its `FAMILIES`."""

import dataclasses
import importlib
import pkgutil
from collections.abc import Callable


@dataclasses.dataclass(frozen=True)
class Family:
    """`build(f, grid, dtype, outside)` approximates the JAX function f on the grid's box.

    Its coefficients, and its vertices if it has any, are of that dtype. It reproduces affine
    functions in float64 to within `tolerance`.
    """

    name: str
    build: Callable
    dimension: int = 2
    tolerance: float = 1e-12


def all_families():
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    return [f for name in names for f in importlib.import_module(f"{__name__}.{name}").FAMILIES]
