"""Sorokina and Zeilfelder: the norm, the order and the error bound of each spline scheme."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import jaxapprox as jx
from experiments.common import command_line, launch, new_figure, print_table, save_figure
from experiments.functions import franke

CELLS = (16, 32, 64, 128)

# The paper prints the norm 3 of section 3 and no experiment. The other figures come from an
# independent implementation: the operator's norm, and the errors for Franke's function on CELLS.
REFERENCE: dict[Any, tuple[float, list[float]]] = {
    "vertices_and_midpoints": (3, [3.059e-3, 2.619e-4, 2.600e-5, 2.973e-6]),
    "midpoints": (4, [1.488e-2, 3.944e-3, 9.979e-4, 2.501e-4]),
    "one_sided": (1.5, [1.393e-2, 1.989e-3, 2.484e-4, 2.984e-5]),
    "vertices": (1.5, [8.627e-3, 8.161e-4, 5.808e-5, 4.511e-6]),
    "full": (3, [2.013e-3, 1.557e-4, 1.212e-5, 1.040e-6]),
}


def unit_square(nodes: int) -> jx.Grid:
    return jx.Grid((0, 0), (1, 1), nodes)


def sample_grid(scheme: str, cells: int) -> jx.Grid:
    return unit_square(cells + 1 if scheme in ("vertices", "one_sided") else 2 * cells + 1)


def largest_error(f: Any, scheme: Any, cells: int) -> float:
    """Over 501² points of the unit square."""
    grid, x = sample_grid(scheme, cells), np.asarray(unit_square(501).points)
    a = jx.quadratic_spline(f(np.asarray(grid.points)), grid, scheme)
    return np.abs(np.asarray(a(x)) - f(x)).max()


def franke_error(scheme: str, cells: int) -> float:
    return largest_error(franke, scheme, cells)


def cardinal_splines(scheme: Any, per_cell: int) -> np.ndarray:
    """The spline of each unit sample on 6 × 6 cells, of shape `(rows, columns, *samples)`."""
    grid = sample_grid(scheme, 6)
    units = np.eye(math.prod(grid.shape)).reshape(grid.shape * 2)
    x = unit_square(6 * per_cell + 1).points
    return np.asarray(jx.quadratic_spline(units, grid, scheme)(x))


def draw_cells(axes: Any) -> None:
    """Two by two cells with their triangles and control values."""
    for t in np.arange(0, 2.1, 0.5):
        axes.plot([t, t], [0, 2], [0, 2], [t, t], color="0.3", lw=0.6 if t % 1 else 1.6)
    for i, j in np.ndindex(2, 2):
        axes.plot([i, i + 1], [j, j + 1], [i, i + 1], [j + 1, j], color="0.3", lw=0.6)
    points = np.array([(i, j) for i, j in np.ndindex(7, 7) if (i + j) % 2]) / 2 - 0.5
    ghost = ((points < 0) | (points > 2)).any(axis=1)
    axes.plot(*points[~ghost].T, "o", color="C0", label="control value")
    axes.plot(*points[ghost].T, "o", color="C0", mfc="white", label="ghost")
    axes.fill([1, 1.5, 1], [1, 1.5, 1.5], color="C1", alpha=0.5)
    acting = [(1, 1.5), (1.5, 1), (0.5, 1), (1.5, 2), (0.5, 2), (1, 0.5), (2, 1.5)]
    axes.plot(*zip(*acting), "o", color="C1", label="acts on the triangle")
    axes.set(aspect="equal", title="Type-2 triangulation", ylim=(-1.15, 2.65))
    axes.legend(loc="lower center", ncols=2, fontsize="small", frameon=False)
    axes.axis("off")


def run(output: Path, quick: bool) -> dict[str, Any]:
    """Print norms, errors and Theorem 6's bound beside the computed values, and draw them."""
    cells = CELLS[:1] if quick else CELLS
    cardinals = {scheme: cardinal_splines(scheme, 4 if quick else 24) for scheme in REFERENCE}
    norms = {scheme: np.abs(c).sum(axis=(2, 3)).max() for scheme, c in cardinals.items()}
    rows = [(scheme, REFERENCE[scheme][0], norm) for scheme, norm in norms.items()]
    print_table("Norm of the operator (Lemma 3)", ["scheme", "reference", "computed"], rows)

    errors = {scheme: [franke_error(scheme, n) for n in cells] for scheme in REFERENCE}
    print_table(
        "Largest error for Franke's function",
        ["scheme", "cells", "reference", "computed"],
        [(s, *row) for s in REFERENCE for row in zip(cells, REFERENCE[s][1], errors[s])],
    )

    def wave(x: np.ndarray) -> np.ndarray:
        return np.sin(3 * x.sum(axis=-1))

    bounds = np.array([jx.theory.quadratic_spline_bound(1 / n, 27) for n in cells])
    attained = np.array([largest_error(wave, "vertices_and_midpoints", n) for n in cells])
    header = ["cells", "printed bound", "error"]
    print_table("Theorem 6 for sin 3(x + y)", header, zip(cells, bounds, attained))

    figure = new_figure(12, 4)
    left, middle, right = figure.subplots(1, 3)
    draw_cells(left)
    cardinal = cardinals["vertices"][:, :, 3, 3].T
    image = middle.imshow(cardinal, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=(0, 6, 0, 6))
    figure.colorbar(image)
    middle.set(title='The spline of one unit sample, "vertices"', xlabel="x / h", ylabel="y / h")
    for scheme, values in errors.items():
        right.loglog(cells, values, "o-", label=scheme)
    right.loglog(cells, 100 / np.power(cells, 3), "k:", label="h³")
    right.set_xticks(cells, map(str, cells))
    right.set_xticks([], minor=True)
    right.set(title="Franke's function", xlabel="cells per axis", ylabel="largest error")
    right.legend(fontsize="small")
    save_figure(figure, output, "sorokina_zeilfelder")
    return {"norms": norms, "errors": errors, "error_over_bound": (attained / bounds).max()}


if __name__ == "__main__":
    launch(run, command_line(__doc__))
