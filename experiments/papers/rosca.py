"""Roșca: the order, the error bounds and the smoothness of her operators."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxapprox as jx
from experiments.common import command_line, launch, new_figure, print_table, save_figure
from experiments.functions import franke

CELLS = (16, 32, 64, 128)

# The paper has no experiment. These errors on CELLS come from an independent implementation.
REFERENCE: dict[str, list[Any]] = {
    "rosca": [2.480e-2, 6.645e-3, 1.760e-3, 4.446e-4],
    "combined": [2.752e-2, 7.481e-3, 1.984e-3, 5.015e-4],
    "zienkiewicz": [1.963e-3, 1.823e-4, 1.799e-5, 2.054e-6],
    "clough_tocher": ["–"] * 4,
}


@functools.cache
def unit_square(cells: int) -> jx.Mesh:
    return jx.Mesh.from_grid(jx.Grid(0, 1, (cells + 1, cells + 1)))


@functools.cache
def largest_error(element: str, cells: int) -> float:
    """For Franke's function with exact gradients, at twelve steps along each edge."""
    x = np.asarray(jx.Grid(0, 1, (12 * cells + 1,) * 2).points)
    a = jx.hermite(franke, unit_square(cells), element=element)
    return float(np.abs(np.asarray(a(x)) - franke(x)).max())


def kite(element: str) -> jx.HermiteSpline:
    """Two triangles on the edge y = 0, with no data but the value 1 at (0, 1)."""
    mesh = jx.Mesh([[0, 0], [1, 0], [0, 1], [0, -1]], [[0, 1, 2], [0, 1, 3]])
    return jx.hermite([0, 0, 1, 0], mesh, np.zeros((4, 2)), element)


def normal_jump(element: str, x: np.ndarray) -> np.ndarray:
    """The jump in the kite's ∂/∂y across that edge."""
    above = np.column_stack([x, np.full(len(x), 1e-9)])
    slopes = np.asarray(kite(element).gradient(np.stack([above, above * (1, -1)])))
    return slopes[0, :, 1] - slopes[1, :, 1]


def run(output: Path, quick: bool) -> dict[str, Any]:
    """Print errors, bounds and kinks beside the paper's claims, and draw them."""
    cells, elements = (CELLS[:1], ["rosca"]) if quick else (CELLS, list(REFERENCE))
    curvature = np.abs(jax.jit(jax.vmap(jax.hessian(franke)))(unit_square(64).vertices)).max()
    errors = {element: [largest_error(element, n) for n in cells] for element in elements}

    def bound(element: str, n: int) -> Any:
        is_hers = element in ("rosca", "combined")
        return jx.theory.hermite_bound(unit_square(n), curvature, element) if is_hers else "–"

    print_table(
        "Largest error for Franke's function",
        ["element", "cells", "printed bound", "reference", "computed"],
        [
            (element, n, bound(element, n), reference, error)
            for element in elements
            for n, reference, error in zip(cells, REFERENCE[element], errors[element])
        ],
    )
    x = np.linspace(0.1, 0.9, 5)
    jumps = {element: np.abs(normal_jump(element, x)).max().round(6) for element in elements}
    rows = [(e, "0, as P is C¹" if e == "rosca" else "–", jump) for e, jump in jumps.items()]
    print_table(
        "Largest jump of the slope across an edge", ["element", "printed", "computed"], rows
    )

    figure = new_figure(10, 4)
    left, right = figure.subplots(1, 2)
    y = np.linspace(-0.2, 0.2, 201)
    for element in elements:
        left.loglog(cells, errors[element], "o-", label=element)
        right.plot(y, kite(element)(np.column_stack([np.full_like(y, 0.5), y])), label=element)
    left.set_xticks(cells, map(str, cells))
    left.set_xticks([], minor=True)
    left.set(title="Franke's function", xlabel="cells per axis", ylabel="largest error")
    right.set(title="Across an edge: only Clough–Tocher has no kink", xlabel="y")
    right.legend()
    save_figure(figure, output, "rosca")
    return {"errors": errors, "jumps": jumps}


if __name__ == "__main__":
    launch(run, command_line(__doc__))
