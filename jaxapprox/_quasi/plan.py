"""The static description of a sum over windows, and its weights at one point."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxapprox._core.gather import total, weighted
from jaxapprox._quasi.boundary import Axis, on_axis
from jaxapprox._quasi.kernel import Kernel, product
from jaxapprox._quasi.truncation import Window

# The variables of a weight are scalars: d positions, then d widths D if the kernel has them, then
# the entries of the kernel's leaves. A derivative lists the variables in which it is taken.
Derivative = tuple[int, ...]

# The weights on a window, as a sum of products. A product has a vector for each axis or, if the
# kernel does not separate, one array with all the axes.
Weights = list[list[Array]]


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is static about Σ_m table[m] · weight(position − m).

    Attributes:
        structure: The kernel's tree structure.
        leaf_shapes: The shapes of the kernel's leaves.
        axes: How the table continues on each axis.
        windows: Windows of growing size, one of which is picked at run time.
    """

    structure: Any
    leaf_shapes: tuple[tuple[int, ...], ...]
    axes: tuple[Axis, ...]
    windows: tuple[Window, ...]

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @functools.cached_property
    def kernel(self) -> Kernel:
        """The kernel without its leaves."""
        return self.structure.unflatten([None] * len(self.leaf_shapes))

    def starts(self, window: Window, variables: Sequence[Array]) -> list[Array]:
        """The first node of the window round a point, on each axis."""
        return [axis.start(t, width) for axis, t, width in zip(self.axes, variables, window)]

    def weights(
        self, window: Window, starts: Sequence[Array], variables: Sequence[Array], by: Derivative
    ) -> Weights:
        """A derivative of the weights on the window from `starts`, at one point."""
        d = self.dimension

        def offsets(k: int, variables: Sequence[Array]) -> Array:
            local = variables[k] - starts[k].astype(variables[k].dtype)
            return local - np.arange(window[k], dtype=local.dtype)

        def factor(k: int, label: Any, variables: Sequence[Array]) -> Array:
            D = variables[d + k] if self.kernel._has_D else None
            return self.kernel._window_factor(offsets(k, variables), D, label, self.axes[k])

        def block(variables: Sequence[Array]) -> Array:
            entries = iter(variables[2 * d :])
            leaves = [
                jnp.stack([next(entries) for _ in np.ndindex(shape)]).reshape(shape)
                for shape in self.leaf_shapes
            ]
            kernel = self.structure.unflatten(leaves)
            spread = [on_axis(offsets(k, variables), k, d) for k in range(d)]
            return kernel._weights(spread, variables[d : 2 * d])

        terms = self.kernel._terms(d)
        if terms is None:
            return [[_differentiated(block, by)(variables)]]

        @functools.cache
        def vector(k: int, label: Any) -> Array:
            own = tuple(variable for variable in by if variable % d == k)
            return _differentiated(functools.partial(factor, k, label), own)(variables)

        return [[vector(k, label) for k, label in enumerate(term)] for term in terms]

    def folded(self, window: Window, starts: Sequence[Array], weights: Weights) -> Weights:
        """Weights moved from the window's nodes onto the stored coefficients at `indices`."""

        def fold(k: int, array: Array) -> Array:
            at = k if array.ndim > 1 else 0
            moved = self.axes[k].fold(starts[k], window[k], jnp.moveaxis(array, at, 0))
            return jnp.moveaxis(moved, 0, at)

        if len(weights[0]) == self.dimension:
            return [[fold(k, vector) for k, vector in enumerate(term)] for term in weights]
        ((block,),) = weights
        for k in range(self.dimension):
            block = fold(k, block)
        return [[block]]

    def indices(self, window: Window, starts: Sequence[Array]) -> Array:
        """The block of flat indices into the table that a window reads."""
        return total(
            on_axis(axis.indices(start, width), k, self.dimension) * math.prod(self.shape[k + 1 :])
            for k, (axis, start, width) in enumerate(zip(self.axes, starts, window))
        )

    def folded_size(self, window: Window) -> int:
        return math.prod(axis.folded_width(width) for axis, width in zip(self.axes, window))

    def times(self, weight: Array, value: Array) -> Array:
        return weighted(weight, value) if self.kernel._vanishes else weight * value

    def contract(self, weights: Weights, block: Array) -> Array:
        """The weighted sum over the leading axes of a block of coefficients."""

        def reduce(block: Array, factor: Array) -> Array:
            spread = factor.reshape(factor.shape + (1,) * (block.ndim - factor.ndim))
            return self.times(spread, block).sum(axis=tuple(range(factor.ndim)))

        return total(functools.reduce(reduce, term, block) for term in weights)


def dense(weights: Weights) -> Array:
    """The weights as one array, with an axis for each of the window's."""
    if len(weights[0]) == 1:
        return total(array for (array,) in weights)
    return total(product(on_axis(v, k, len(term)) for k, v in enumerate(term)) for term in weights)


def _differentiated(function: Callable[..., Array], by: Derivative) -> Callable[..., Array]:
    if not by:
        return function
    inner, index = _differentiated(function, by[1:]), by[0]

    def derivative(variables: Sequence[Array]) -> Array:
        def of_one(value: Array) -> Array:
            return inner([*variables[:index], value, *variables[index + 1 :]])

        return jax.jvp(of_one, (variables[index],), (jnp.ones_like(variables[index]),))[1]

    return derivative
