"""A photograph fitted by a feature grid, against MLPs of equal size that take as many steps."""

import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from skimage import data, transform

import jaxapprox as jx
from experiments.common import command_line, launch, new_figure, print_table, save_figure
from experiments.networks import Network, matched, mean_and_spread, predict, train

RATES = np.array([3e-3, 1e-2, 3e-2, 1e-1], np.float32)
OCTAVES = 6


def fourier_features(x: Any) -> Any:
    """The coordinates, with their sines and cosines over several octaves."""
    angles = [2**k * np.pi * x for k in range(OCTAVES)]
    return jnp.hstack([x, *map(jnp.sin, angles), *map(jnp.cos, angles)])


def run(output: Path, quick: bool = False) -> dict[str, float]:
    """Peak signal-to-noise ratio on pixels that are held out."""
    factor, seeds, steps = (16, 1, 10) if quick else (2, 3, 100)
    image = transform.downscale_local_mean(data.astronaut() / 255, (factor, factor, 1))
    x = np.asarray(jx.Grid(0, 1, image.shape[:2]).points, np.float32).reshape(-1, 2)
    y = image.reshape(-1, 3).astype(np.float32)
    order = np.random.default_rng(0).permutation(len(x))
    test, held, known = np.split(order, [len(x) // 10, len(x) // 7])

    def trained(name: str, seed: int, rate: Any) -> tuple[Network, np.ndarray, float]:
        batches = np.random.default_rng(seed).choice(known, (15, steps, 128 if quick else 1024))
        start, began = _network(name, seed, quick), time.process_time()
        best, history = train(start, (x, y), (x[held], y[held]), rate, batches)
        return best, np.asarray(history), time.process_time() - began

    names = ["FeatureGrid, MLP", "MLP", "Fourier features, MLP"][: 2 if quick else 3]
    figure = new_figure(9, 2)
    *panels, curves = figure.subplots(1, len(names) + 2)
    _show(panels[0], image, "Photograph")
    rows, numbers = [], {}
    for name, panel in zip(names, panels[1:]):
        trials = {rate: trained(name, 0, rate) for rate in (RATES[1:3] if quick else RATES)}
        rate = min(trials, key=lambda rate: np.nanmin(trials[rate][1]))
        runs = [trials[rate], *(trained(name, seed, rate) for seed in range(1, seeds))]
        pictures = [np.asarray(predict(best, x)) for best, _, _ in runs]
        seen, unseen = (
            [_decibels(np.mean((p - y)[k] ** 2)) for p in pictures] for k in (known, test)
        )
        scores = [mean_and_spread(values, 2) for values in (seen, unseen)]
        rows.append([name, runs[0][0].size, rate, *scores, f"{runs[-1][2]:.1f}"])
        numbers[name] = float(np.mean(unseen))
        _show(panel, pictures[0].reshape(image.shape), f"{name}: {unseen[0]:.1f} dB")
        curves.plot(steps * np.arange(1, 16), _decibels(runs[0][1]), label=name)
    print_table(
        f"PSNR in dB after {15 * steps} steps, mean ± standard deviation over {seeds} seeds",
        ["Model", "Parameters", "Rate", "Training pixels", "Test pixels", "CPU seconds"],
        rows,
    )
    curves.set(xlabel="step", ylabel="validation PSNR, dB")
    curves.legend(fontsize=5, loc="lower right")
    save_figure(figure, output, "photograph")
    return numbers


def _network(name: str, seed: int, quick: bool) -> Network:
    grid, levels = (jx.Grid(0, 1, (17, 17)), 2) if quick else (jx.Grid(0, 1, (81, 81)), 4)
    key = jax.random.key(seed)
    encoder = jx.nn.FeatureGrid.from_grid(grid, levels, dtype=np.float32, key=key)
    ours = Network(encoder, [encoder.out_features, 32, 32, 3], seed)
    if name == "MLP":
        return matched(ours.size, _centred, 2, 4, 3, seed)
    if name == "Fourier features, MLP":
        return matched(ours.size, fourier_features, 2 + 4 * OCTAVES, 4, 3, seed)
    return ours


def _centred(x: Any) -> Any:
    return 4 * x - 2


def _decibels(mean_square: Any) -> Any:
    return -10 * np.log10(mean_square)


def _show(axes: Any, image: np.ndarray, title: str) -> None:
    axes.imshow(image.clip(0, 1))
    axes.set_title(title, fontsize=7)
    axes.axis("off")


if __name__ == "__main__":
    launch(run, command_line(__doc__))
