"""App and Reif: the weights of the orthogonal scheme, and its gain over interpolation."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxapprox as jx
from experiments.common import command_line, launch, new_figure, print_table, save_figure
from experiments.functions import franke


def sine(x: Any) -> Any:
    return jnp.sin(jnp.pi * x)


def saddle(x: Any) -> Any:
    return jnp.exp(x[0] ** 2 - x[1] ** 2 - 2 * x[2] ** 2)


def bump(x: Any) -> Any:
    return jnp.exp(-(x[0] ** 2) - x[1] ** 2 - 2 * x[2] ** 2)


# Name, function, interval on each axis, dimension, pattern, cells per axis, printed ratio. The
# paper does not say which domain its 3-D figure is for.
CASES = [
    ("sin πx", sine, (-1, 1), 1, "kuhn", (6, 64, 1024), 1.5),
    ("Franke, parallel diagonals", franke, (0, 1), 2, "kuhn", (32, 128, 512), 1.5),
    ("Franke, alternating diagonals", franke, (0, 1), 2, "alternating", (32, 128, 512), 1.5),
    ("exp(x²−y²−2z²) on [0, 1]³", saddle, (0, 1), 3, "type4", (8, 16, 32), 1.28),
    ("exp(x²−y²−2z²) on [−2, 2]³", saddle, (-2, 2), 3, "type4", (8, 16, 32), 1.28),
    ("exp(−x²−y²−2z²) on [0, 1]³", bump, (0, 1), 3, "type4", (4, 16, 32), 1.28),
]
PRINTED_MATRICES = {1: (2, 1 / 3, None), 2: (6, 1, -1 / 2), 3: (24, 18 / 5, -6 / 5)}


def largest_errors(f: Callable[..., Any], mesh: jx.Mesh) -> tuple[float, float]:
    """Of interpolation and of `orthogonal`, at the vertices, edge midpoints and centroids."""
    d, cells = mesh.dimension, np.asarray(mesh.cells)
    corners = np.eye(d + 1)
    pairs = np.triu_indices(d + 1)
    weights = np.vstack([(corners[pairs[0]] + corners[pairs[1]]) / 2, np.full(d + 1, 1 / (d + 1))])
    points = np.tensordot(weights, np.asarray(mesh.vertices)[cells], (1, 1))
    truth = np.asarray(jax.jit(jax.vmap(jax.vmap(f)))(points))
    first, second = (
        float(np.abs(weights @ np.asarray(a.coefficients)[cells].T - truth).max())
        for a in (jx.interpolate(f, mesh), jx.orthogonal(f, mesh))
    )
    return first, second


def print_weights(dimensions: range) -> None:
    rows = []
    for d in dimensions:
        unit = jx.Mesh(np.eye(d + 1, d, -1), [range(d + 1)])
        matrix = np.asarray(jx.theory.orthogonal_weight_matrices(unit))[0]
        computed = (matrix[0, 0], matrix[1, 1], matrix[1, -1])
        pairs = zip(("w₀", "w₁", "w₂"), PRINTED_MATRICES[d], computed)
        rows += [(d, *row) for row in pairs if row[1] is not None]
        formula = [(3 - d) * (d * d + 5 * d + 2), -8, 4 * (d * d + 4 * d - 1), -4 * (d + 5)]
        printed = np.divide(formula, (d + 1) * (d + 2) * (d + 3))
        names = ("own vertex", "other vertex", "own edge", "other edge")
        rows += [(d, *row) for row in zip(names, printed, jx.orthogonal_stencil(d).round(12) + 0)]
    print_table("Lemma 1 and formula (16)", ["d", "weight", "printed", "computed"], rows)


def draw_sine(figure: Any) -> None:
    """The paper's first figure: three approximations on seven knots, above their errors."""
    mesh, x = jx.Mesh.from_grid(jx.Grid(-1.0, 1.0, 7)), np.linspace(-1, 1, 601)
    columns = figure.subplots(2, 3, sharex=True, sharey="row").T
    operators: list[Any] = [jx.interpolate, jx.project, jx.orthogonal]
    for (top, bottom), operator in zip(columns, operators):
        a, truth = operator(sine, mesh), np.sin(np.pi * x)
        values = np.interp(x, mesh.vertices, a.coefficients)
        top.plot(x, truth, color="0.6")
        top.plot(mesh.vertices, a.coefficients, "o-")
        top.set_title(operator.__name__)
        bottom.plot(x, values - truth, "C3")
        bottom.set(title=f"largest error {np.abs(values - truth).max():.3f}", xlabel="x")


def run(output: Path, quick: bool) -> dict[str, Any]:
    """Print the weights and the error ratios beside the printed ones, and draw the 1-D example."""
    print_weights(range(1, 2 if quick else 4))
    rows, ratios = [], {}
    for name, f, interval, d, pattern, counts, printed in CASES[:1] if quick else CASES:
        for count in counts[1:2] if quick else counts:
            grid = jx.Grid(*interval, count + 1 if d == 1 else (count + 1,) * d)
            errors = largest_errors(f, jx.Mesh.from_grid(grid, pattern))
            ratios[name] = errors[0] / errors[1]
            rows.append((name, count, *errors, printed, ratios[name]))
    header = ["function", "cells", "interpolation", "orthogonal", "printed ratio", "ratio"]
    print_table("Section 5: largest errors", header, rows)
    figure = new_figure(10, 4.5)
    draw_sine(figure)
    save_figure(figure, output, "app_reif")
    return {"ratios": ratios}


if __name__ == "__main__":
    launch(run, command_line(__doc__))
