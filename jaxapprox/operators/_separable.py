"""Convolutions whose response is a sum of products of one function per axis."""

import abc
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxapprox._core.batching import over_rows
from jaxapprox._core.gather import total
from jaxapprox._domains.grid import Grid
from jaxapprox.operators import _fourier
from jaxapprox.operators._field import Convolution

# Up to here a matrix per axis is as fast as the FFT, and it keeps small values accurate.
_LONGEST_DENSE_AXIS = 512

_einsum = functools.partial(jnp.einsum, precision="highest")


class Mixture(NamedTuple):
    """A response as constant + Σ_q weights[q] · (a product of factors at times[q])."""

    weights: Float[Array, " q"]
    times: Float[Array, " q"]
    constant: Array | None = None


class Separable(Convolution):
    """A convolution that goes axis by axis.

    The Gaussian of order 2M is Σ Π_k g_(j_k)(x_k), with g_j(x) = L_j^(−1/2)(x²) exp(−x²) / √π. The
    sum is over Σ j_k < M in the radial form, and over all j_k < M in the product form.
    """

    is_even: ClassVar[bool] = True

    @abc.abstractmethod
    def factor(self, k: int, degrees: range, offsets: Array, time: Array) -> Array:
        """The response along axis k to the sum of g_j over these degrees."""

    def mixture(self, lower: Array, upper: Array, count: int) -> Mixture:
        """The `count` terms that serve all positions in a box."""
        return Mixture(jnp.ones(1, lower.dtype), jnp.zeros(1, lower.dtype))

    def term_count(self, extent: Any, dtype: Any) -> int:
        """The size of the mixture for a box of this extent."""
        return 1

    @property
    def bytes_per_query(self) -> int:
        shape, channels = self.density.shape, math.prod(self.density.channels)
        entries = 16 * sum(shape) + 2 * channels * math.prod(shape) // max(shape)
        return 8 * self.term_count(0, np.float64) * self.density.degrees * entries

    def at(self, position: Array) -> Array:
        dtype, shape = position.dtype, self.density.shape
        fixed = lax.stop_gradient(position)
        mixture = self.mixture(fixed, fixed, self.term_count(0, dtype))
        table = self.density.table(dtype)
        count = self.density.degrees
        groups = [range(j, j + 1) for j in range(count)] if self.density.radial else [range(count)]
        kept = np.indices((len(groups),) * len(shape)).sum(axis=0).ravel() < count

        def at_time(time: Array) -> Array:
            # Each axis of nodes becomes a leading one of degrees, in any order. The longest goes
            # first, which leaves the least to hold.
            axes = sorted(range(len(shape)), key=lambda k: -shape[k])
            sums = table.transpose(*axes, -1)
            for done, k in enumerate(axes):
                offsets = position[k] - np.arange(shape[k], dtype=dtype)
                factors = jnp.stack([self.factor(k, degrees, offsets, time) for degrees in groups])
                sums = jnp.tensordot(factors, sums, (1, done), precision="highest")
            return _einsum("j,jc->c", kept.astype(dtype), sums.reshape(len(kept), -1))

        values = _einsum("q,qc->c", mixture.weights, jax.vmap(at_time)(mixture.times))
        return _with_constant(values, mixture, table)

    def on_grid(self, grid: Grid, dtype: Any) -> Array:
        positions, table = self.positions(grid), self.density.table(dtype)
        lower, upper = np.array([(axis.min(), axis.max()) for axis in positions]).T
        count = self.term_count(upper - lower, dtype)
        mixture = self.mixture(jnp.asarray(lower, dtype), jnp.asarray(upper, dtype), count)
        if self.shares_nodes(grid) and (count > 1 or max(grid.shape) > _LONGEST_DENSE_AXIS):
            values = _fourier.convolve(table, *self._spectrum(mixture), grid.shape)
            return _with_constant(values, mixture, table)

        def term(weight: Array, time: Array) -> Array:
            return weight * self._by_matrices(table, positions, time)

        if count == 1:
            return term(mixture.weights[0], mixture.times[0])
        add_term = jax.checkpoint(lambda sum_, row: (sum_ + term(*row), None))
        empty = jnp.zeros((*grid.shape, table.shape[-1]), table.dtype)
        return _with_constant(lax.scan(add_term, empty, mixture[:2])[0], mixture, table)

    @property
    def _products(self) -> list[tuple[range, ...]]:
        """For each product in the kernel, the degrees that each of its factors sums."""
        count, d = self.density.degrees, self.density.grid.dimension
        if not self.density.radial:
            return [(range(count),) * d]
        return [
            (*(range(j, j + 1) for j in leading), range(count - sum(leading)))
            for leading in itertools.product(range(count), repeat=d - 1)
            if sum(leading) < count
        ]

    def _by_matrices(self, table: Array, positions: list[np.ndarray], time: Array) -> Array:
        shape, dtype = self.density.shape, time.dtype
        # Axes that shrink the array go first.
        axes = sorted(range(len(shape)), key=lambda k: len(positions[k]) / shape[k])

        @functools.cache
        def applied(degrees: tuple[range, ...]) -> Array:
            if not degrees:
                return table
            k = axes[len(degrees) - 1]

            def rows(shared: Any, whole: Array, fraction: Array) -> Array:
                part, time, values = shared
                offsets = whole[:, None] - np.arange(shape[k], dtype=dtype)[None]
                matrix = part.factor(k, degrees[-1], offsets + fraction[:, None], time)
                return jnp.tensordot(matrix, values, (1, k), precision="highest")

            # Whole steps are subtracted exactly, so a long axis costs float32 no digits.
            split = [jnp.asarray(part, dtype) for part in np.divmod(positions[k], 1)]
            shared, cost = (self, time, applied(degrees[:-1])), 64 * shape[k] * len(degrees[-1])
            return jnp.moveaxis(over_rows(rows, shared, *split, bytes_per_row=cost), 0, k)

        return total(map(applied, self._products))

    def _spectrum(self, mixture: Mixture) -> tuple[Array, Callable[[Array], Array]]:
        """The planes and the spectrum that `convolve` takes."""
        shape, dtype = self.density.grid.shape, mixture.times.dtype

        @functools.cache
        def transformed(k: int, degrees: range) -> Array:
            offsets = jnp.asarray(_fourier.circular_offsets(shape[k]), dtype)
            factors = jax.vmap(lambda t: self.factor(k, degrees, offsets, t))(mixture.times)
            spectrum = _fourier.transform(factors, k)
            return spectrum.real if self.is_even else spectrum

        first, *others = (
            jnp.concatenate([transformed(k, degrees[k]) for degrees in self._products])
            for k in range(len(shape))
        )

        def spectrum(product: Array) -> Array:
            for factors in others[:-1]:
                product = _einsum("q...,qi->q...i", product, factors)
            return _einsum("q...,qi->...i", product, others[-1]) if others else product.sum()

        return first.T * jnp.tile(mixture.weights, len(self._products))[None], spectrum


def _with_constant(values: Array, mixture: Mixture, table: Array) -> Array:
    if mixture.constant is None:
        return values
    mass = table.sum(axis=tuple(range(table.ndim - 1)))
    return values + jnp.broadcast_to(mixture.constant * mass, values.shape)
