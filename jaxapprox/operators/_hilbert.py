"""The Hilbert transform."""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import eval_genlaguerre

from jaxapprox._quasi.approximant import QuasiInterpolant
from jaxapprox.operators._density import density_of
from jaxapprox.operators._field import Field
from jaxapprox.operators._separable import Separable

_SCALE = 5.0


def hilbert(a: QuasiInterpolant) -> Field:
    r"""The Hilbert transform, in 1-D.

    $$Ha(x) = \frac1\pi\, \mathrm{p.v.} \int \frac{a(y)}{x - y}\, dy$$

    Args:
        a: A quasi-interpolant with a `Gaussian` kernel. Its samples count as zero beyond the grid.

    Examples:
        >>> grid = jx.Grid(-6.0, 6.0, 121)
        >>> a = jx.quasi_interpolate(np.exp(-grid.points**2), grid, jx.kernels.Gaussian(order=6))
        >>> round(float(jx.operators.hilbert(a)(1.0)), 4)  # 2 Dawson(x) / √π
        0.6072
    """
    return Field("hilbert", (_Hilbert(density_of(a, "hilbert", [1])),))


class _Hilbert(Separable):
    """The closed form, in derivatives of Dawson's integral, cancels badly away from zero.

    So the kernel η is expanded in rational eigenfunctions of the transform, as Weideman does for
    the Faddeeva function: with L = `_SCALE`, (L² + x²) η(x) = Σ_n c_n Zⁿ and Z = (L + ix)/(L − ix).
    The terms that are analytic in the upper half-plane then sum to (η + iHη)/2, for every x.
    """

    is_even: ClassVar[bool] = False

    def factor(self, k: int, degrees: range, offsets: Array, time: Array) -> Array:
        scale = lax.rsqrt(self.density.widths(offsets.dtype)[0])
        x = offsets * scale * math.copysign(1, self.density.grid.step[0])
        first, *others = _coefficients(len(degrees), float(jnp.finfo(x.dtype).eps))
        pole = 1 / (_SCALE - 1j * x)
        series = jnp.polyval(np.array(others[::-1], pole.dtype), 2 * _SCALE * pole - 1)
        return scale * (pole * (first / _SCALE + 2 * pole * series)).imag


@functools.cache
def _coefficients(count: int, eps: float) -> list[float]:
    """c_0, c_1, … down to rounding, for the kernel with this many degrees."""
    squared = (_SCALE * np.tan(np.pi * np.arange(1024) / 1024)) ** 2
    kernel = eval_genlaguerre(count - 1, 0.5, np.minimum(squared, 1e3)) * np.exp(-squared)
    c = np.fft.rfft((_SCALE**2 + squared) * kernel).real / (1024 * math.sqrt(math.pi))
    return c[: np.flatnonzero(np.abs(c) > max(eps / 100, 2e-15))[-1] + 1].tolist()
