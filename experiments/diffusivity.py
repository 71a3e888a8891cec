"""A diffusivity recovered by gradient from noisy sensors, in closed form and by finite differences.

The first temperature is the real terrain, tapered and a little smoothed. The sensors' readings
come from a Fourier solution at its full resolution. Each model sees only a coarse grid of it.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import ndimage, signal

import jaxapprox as jx
from experiments.common import command_line, launch, new_figure, print_table, save_figure, terrain
from experiments.networks import mean_and_spread

DIFFUSIVITY, GUESS, LARGEST = 1e-3, 3e-4, 4e-3
TIMES = np.array([0.5, 1.0, 1.5])
PIXELS, SENSORS = 321, 60
NOISES = (0.0, 0.01, 0.05)
EULER_STEPS = 50  # between two readings: stable up to the largest diffusivity


def run(output: Path, quick: bool = False) -> dict[str, float]:
    """Recover the diffusivity from several draws of the sensors and their noise."""
    taper = signal.windows.tukey(PIXELS - 100, 0.5)
    heights = terrain()[: len(taper), : len(taper)]
    field = _diffused(np.pad((heights - heights.mean()) * np.outer(taper, taper), 50), 4e-4)
    field /= np.abs(field).max()
    stride, seeds = (16, 2) if quick else (8, 20)
    samples = field[::stride, ::stride]
    grid = jx.Grid(0, 1, samples.shape)
    rng = np.random.default_rng(0)
    pixels = rng.integers(60, PIXELS - 60, size=(seeds, SENSORS, 2))
    truths = np.array([_diffused(field, DIFFUSIVITY * t) for t in TIMES])
    readings = truths[:, pixels[..., 0], pixels[..., 1]].swapaxes(0, 1)
    noise = rng.normal(size=readings.shape)

    models = {"heat, order 8": _closed_form(samples, grid, 8)}
    if not quick:
        models["heat, order 2"] = _closed_form(samples, grid, 2)
        models["finite differences"] = _finite_differences(samples, grid)
    figure = new_figure(10, 3)
    first, last, spread = figure.subplots(1, 3, width_ratios=[1, 1, 1.4])
    rows, numbers = [], {}
    for k, (name, model) in enumerate(models.items()):
        recover = _recovery(model)
        found = [
            [recover(*draw) for draw in zip(pixels / (PIXELS - 1), readings + level * noise)]
            for level in NOISES
        ]
        errors = 100 * (np.array(found) / DIFFUSIVITY - 1)
        rows.append([name, *(mean_and_spread(row, 2) for row in errors)])
        numbers[name] = float(np.abs(errors[0]).mean())
        places = np.arange(len(NOISES)) + 0.15 * (k - 1)
        spread.errorbar(places, errors.mean(axis=1), errors.std(axis=1), fmt="o", label=name)
    print_table(
        f"Error of the diffusivity in %, from {grid.shape} samples, over {seeds} draws",
        ["Model", *(f"Noise {level}" for level in NOISES)],
        rows,
    )
    for axes, image, title in ((first, samples, "Samples at t = 0"), (last, truths[-1], "Sensors")):
        axes.imshow(image.T, "RdBu_r", vmin=-1, vmax=1, origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    last.plot(*pixels[0].T, "k.")
    spread.axhline(0, color="k", linewidth=0.5)
    spread.set(xticks=range(len(NOISES)), xticklabels=NOISES, xlabel="noise", ylabel="error, %")
    spread.legend()
    save_figure(figure, output, "diffusivity")
    return numbers


def _diffused(field: np.ndarray, time: float) -> np.ndarray:
    """The solution for unit diffusivity, on a box so wide that its period does not matter."""
    spectrum = np.fft.fft2(field, (2 * PIXELS,) * 2)
    damped = ndimage.fourier_gaussian(spectrum, np.sqrt(2 * time) * (PIXELS - 1))
    return np.fft.ifft2(damped).real[:PIXELS, :PIXELS]


def _closed_form(samples: np.ndarray, grid: jx.Grid, order: int) -> Callable[..., Any]:
    kernel = jx.kernels.Gaussian(order, tensor_product=True)
    a = jx.quasi_interpolate(samples, grid, kernel, D=1.0, boundary="zero")
    return lambda diffusivity, x: lax.map(lambda t: jx.operators.heat(a, t)(x), diffusivity * TIMES)


def _finite_differences(samples: np.ndarray, grid: jx.Grid) -> Callable[..., Any]:
    """Explicit steps with the five-point Laplacian, read out by quadratic splines."""

    def model(diffusivity: Any, x: Any) -> Any:
        ratio = diffusivity * TIMES[0] / EULER_STEPS / grid.step[0] ** 2

        def euler(_: Any, u: Any) -> Any:
            v = jnp.pad(u, 1)
            return u + ratio * (v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u)

        def reading(u: Any, _: Any) -> tuple[Any, Any]:
            u = lax.fori_loop(0, EULER_STEPS, euler, u)
            return u, jx.quadratic_spline(u, grid)(x)

        return lax.scan(reading, samples, TIMES)[1]

    return model


def _recovery(model: Callable[..., Any]) -> Callable[..., Any]:
    @jax.jit
    def recover(x: Any, readings: Any) -> Any:
        def misfit(diffusivity: Any) -> Any:
            return jnp.mean((model(diffusivity, x) - readings) ** 2)

        return jx.tune(misfit, jx.positive(GUESS, max=LARGEST), steps=20).value

    return recover


if __name__ == "__main__":
    launch(run, command_line(__doc__))
