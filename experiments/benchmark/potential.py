"""The Newton potential of a Gaussian charge against a plain FFT convolution."""

from typing import Any

import jax
import numpy as np
from scipy import fft, signal, special

import jaxapprox as jx
from experiments.benchmark.work import Contest, Side, Work

# The integral of 1/r over the unit cube round the origin.
_OWN_CELL = 3 * np.log(2 + np.sqrt(3)) - np.pi / 2


def _newton(dtype: Any, scale: float) -> Contest:
    nodes = 2 * max(16, round(64 * scale ** (1 / 3)))
    grid = jx.Grid(-4, (4, 4, 4), nodes)
    h, r = grid.step[0], np.linalg.norm(grid.points, axis=-1)
    density, exact = np.exp(-(r**2)), np.sqrt(np.pi) * special.erf(r) / (4 * r)

    def ours() -> Side:
        a = jx.quasi_interpolate(density.astype(dtype), grid, jx.kernels.Gaussian(order=4))
        potential = jax.jit(lambda a: jx.operators.newton(a).on_grid())
        return Side(potential, (a,), lambda u: float(np.abs(np.asarray(u) - exact).max()))

    def peer() -> Side:
        # The peer has the lighter job. Its kernel is ready, and only as large as the samples, so
        # it reaches half way and its result holds at the centre alone.
        distances = np.linalg.norm(np.indices(grid.shape) - (nodes - 1) // 2, axis=0)
        inverse = np.divide(1, distances, out=np.full(grid.shape, _OWN_CELL), where=distances > 0)
        centre = (nodes // 2,) * 3

        def convolve(density: np.ndarray, kernel: np.ndarray) -> np.ndarray:
            with fft.set_workers(-1):
                return signal.fftconvolve(density, kernel, mode="same")

        kernel = inverse * h**2 / (4 * np.pi)
        return Side(convolve, (density, kernel), lambda u: float(abs(u[centre] - exact[centre])))

    return Contest(ours, peer, tolerance=h**2 / 2)


WORKS = [
    Work(
        number=12,
        name="newton_potential",
        description="Newton potential of 128³ samples at their nodes, Gaussian of order 4",
        peer="SciPy fftconvolve of two 128³ arrays",
        target=1,
        goal=2,
        prepare=_newton,
    )
]
