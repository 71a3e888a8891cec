"""Sobolev weights tuned against overshoot, and stencil weights tuned for a class of functions."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxapprox as jx
from experiments.common import command_line, launch, new_figure, print_table, save_figure

FUNCTIONS_PER_SET = 40


def step(x: Any) -> Any:
    """A sharp rise from 0 to 1."""
    return jax.nn.sigmoid(400 * (x - 0.47))


def checkerboard(point: Any) -> Any:
    """Three by three squares of 0 and 1 on the unit square."""
    return jnp.minimum(jnp.floor(3 * point), 2).sum(axis=-1) % 2


def run(output: Path, quick: bool = False) -> dict[str, float]:
    """Tune both kinds of weights. The quick run leaves out the step."""
    figure = new_figure(11, 3)
    axes = figure.subplots(1, 4)
    cases: dict[str, Any] = {
        "checkerboard": (checkerboard, jx.Grid(0, 1, (9, 9) if quick else (21, 21)))
    }
    if not quick:
        cases["step"] = (step, jx.Grid(0.0, 1.0, 13))
    numbers, rows = {}, []
    for name, (f, grid) in cases.items():
        mesh, parts = jx.Mesh.from_grid(grid), 2 if quick else 8
        fine = (
            jx.Grid(0.0, 1.0, 2001)
            if name == "step"
            else jx.Grid(0, 1, (50, 50) if quick else (200, 200))
        )
        tuned = jx.tune_weights(f, mesh, "overshoot", subdivisions=parts).value
        plain = np.eye(len(tuned))[0]
        for k, (label, weights) in enumerate({"L2": plain, "tuned": np.asarray(tuned)}.items()):
            a = jx.project(f, mesh, weights, subdivisions=parts)
            values, coefficients = np.asarray(a(fine.points)), np.asarray(a.coefficients)
            overshoot = max(coefficients.max() - 1, -coefficients.min(), 0.0)
            error = np.sqrt(np.mean((values - np.asarray(f(fine.points))) ** 2))
            rows.append([name, label, ", ".join(f"{w:.3g}" for w in weights), overshoot, error])
            numbers[f"{name} overshoot, {label}"] = float(overshoot)
            if name == "step":
                axes[0].plot(fine.points, values, label=label)
            else:
                image = axes[1 + k].imshow(values.T, "RdBu_r", vmin=-0.5, vmax=1.5, origin="lower")
                axes[1 + k].set(title=f"{label}: overshoot {overshoot:.2f}", xticks=[], yticks=[])
    print_table("Sobolev weights", ["Function", "Norm", "Weights", "Overshoot", "RMS error"], rows)
    axes[0].plot(np.linspace(0, 1, 500), step(np.linspace(0, 1, 500)), "k:", label="function")
    axes[0].set_title("A step on 13 vertices")
    axes[0].legend()
    figure.colorbar(image, ax=axes[2])
    numbers.update(_stencils(axes[3], quick))
    save_figure(figure, output, "weights")
    return numbers


def _stencils(axes: Any, quick: bool) -> dict[str, float]:
    """Tune on one set of random waves, and measure on another and on a different class."""
    mesh = jx.Mesh.from_grid(jx.Grid(0, 1, (9, 9) if quick else (17, 17)))
    nodes, cells = np.asarray(jx.orthogonal_nodes(mesh)), np.asarray(mesh.cells)
    lattice = np.array([(i, j, 6 - i - j) for i in range(7) for j in range(7 - i)]) / 6
    points = lattice @ np.asarray(mesh.vertices)[cells]

    def largest_errors(stencil: Any, samples: Any, exact: Any) -> Any:
        coefficients = jx.orthogonal(samples, mesh, stencil=stencil).coefficients
        return jnp.abs(lattice @ coefficients[cells] - exact).max(axis=(0, 1))

    def stencil_of(edges: Any) -> Any:
        """The stencil with these weights on midpoints that still reproduces affine functions."""
        return jnp.stack([1 - edges[0], -(edges[0] + edges[1]) / 2, edges[0], edges[1]])

    rng = np.random.default_rng(0)
    sets = {"training waves": _waves(rng), "held-out waves": _waves(rng), "bumps": _bumps(rng)}
    data = {name: (f(nodes), f(points)) for name, f in sets.items()}
    printed = jx.orthogonal_stencil(2)

    def loss(edges: Any) -> Any:
        return jnp.log(largest_errors(stencil_of(edges), *data["training waves"])).mean()

    tuned = np.asarray(stencil_of(jx.tune(loss, printed[2:], steps=40).value))
    measure, rows, gains = jax.jit(largest_errors), [], {}
    for name, arrays in data.items():
        interpolation = np.asarray(measure(np.eye(4)[0], *arrays))
        ratios = [measure(stencil, *arrays) / interpolation for stencil in (printed, tuned)]
        before, after = (float(np.exp(np.log(ratio).mean())) for ratio in ratios)
        rows.append(
            [name, before, after, f"{np.sum(ratios[1] < ratios[0])} of {FUNCTIONS_PER_SET}"]
        )
        gains[f"stencil gain, {name}"] = before / after
        if name != "training waves":
            axes.plot(*ratios, ".", label=name)
    header = ["Functions", "App & Reif", "Tuned", "Tuned is better on"]
    print_table("Largest error over that of interpolation, geometric mean", header, rows)
    print(f"\nStencil: {printed.round(3)} before, {tuned.round(3)} after")
    axes.axline((0.7, 0.7), slope=1, color="k", linewidth=0.5)
    axes.set(title="Error over interpolation's", xlabel="App & Reif", ylabel="tuned stencil")
    axes.legend()
    return gains


def _waves(rng: np.random.Generator) -> Any:
    """Sums of three plane waves, as the channels of one function."""
    frequencies = rng.normal(scale=5, size=(3, 2, FUNCTIONS_PER_SET))
    phases = rng.uniform(0, 2 * np.pi, size=(3, FUNCTIONS_PER_SET))
    return lambda x: sum(np.sin(x @ k + phase) for k, phase in zip(frequencies, phases))


def _bumps(rng: np.random.Generator) -> Any:
    """Round Gaussian bumps, as the channels of one function."""
    centres = rng.uniform(size=(FUNCTIONS_PER_SET, 2))
    widths = rng.uniform(0.15, 0.4, size=FUNCTIONS_PER_SET)
    return lambda x: np.exp(-((x[..., None, :] - centres) ** 2).sum(axis=-1) / widths**2)


if __name__ == "__main__":
    launch(run, command_line(__doc__))
