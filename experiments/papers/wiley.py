"""Wiley, Bertram and Hamann: tables 1 and 2, and figures 7 to 10.

The printed errors do not follow from the paper's definition of E. They level off, as they would if
F were the staircase of the nearest sample, over the range of the data, with a grid step of 1. The
tables give E as defined and, for L2, an estimate of that reading. The paper does not say how many
squares its checkerboards have, and its logo and flame data are not available.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxapprox as jx
from experiments.adaptive_simplify import pixel_grid
from experiments.common import command_line, launch, new_figure, print_table, save_figure

# The weight of the value in each case. The derivatives share the rest.
CASES = (1.0, 0.75, 0.5)


def _checkerboard(*coordinates: np.ndarray) -> Any:
    squares = 5 if len(coordinates) == 2 else 3
    return sum(np.minimum(squares * x, squares - 1) // 1 for x in coordinates) % 2


# For each function: its name, its formula, its samples per axis, and each case's printed figures
# as {knots: error}.
# fmt: off
TABLES: list[tuple[str, Callable[..., np.ndarray], tuple[int, ...], list[dict[int, float]]]] = [
    ("10x(x−¼)(x−¾)y²", lambda x, y: 10 * x * (x - 0.25) * (x - 0.75) * y**2, (100, 100), [
        {30: .38203, 64: .15217, 135: .09498, 255: .08111, 494: .07320, 1165: .06857, 2351: .06647,
         4004: .06492},
        {30: .46595, 64: .28869, 135: .25598, 255: .24329, 494: .23671, 1160: .22981, 2339: .22863,
         3982: .22780},
        {29: .62466, 62: .45324, 128: .41496, 239: .39901, 462: .39481, 1085: .39007, 2184: .38989,
         3717: .38983},
    ]),
    ("½ sin 4πx² cos 2πy²",
     lambda x, y: np.sin(4 * np.pi * x**2) * np.cos(2 * np.pi * y**2) / 2, (100, 100), [
        {30: 187.681, 60: 78.699, 126: 10.299, 238: 3.762, 546: 1.999, 1291: 1.658, 2612: 1.547,
         5327: 1.492},
        {29: 148.612, 63: 53.518, 134: 10.835, 254: 7.461, 491: 6.189, 1372: 5.634, 2767: 5.531,
         4714: 5.502},
        {29: 97.524, 63: 42.130, 133: 13.253, 252: 10.954, 486: 10.045, 1356: 9.577, 2733: 9.497,
         4656: 9.491},
    ]),
    ("2-D checkerboard", _checkerboard, (151, 151), [
        {261: 22.6008, 517: 14.0151, 1250: 7.3432, 2556: 5.7065, 5251: 5.5198},
        {309: 19.6899, 517: 15.0050, 1249: 10.8139, 2557: 9.2595, 5255: 9.1743},
        {290: 20.2099, 579: 16.3124, 1402: 13.7895, 2874: 12.5213, 5875: 12.5026},
    ]),
    ("10x(x−¼)(x−¾)y²√z",
     lambda x, y, z: 10 * x * (x - 0.25) * (x - 0.75) * y**2 * np.sqrt(z), (100, 100, 100), [
        {56: 216.16, 224: 27.70, 599: 13.84, 1773: 10.19},
        {56: 153.98, 235: 24.71, 635: 12.98, 1892: 10.31},
        {55: 117.45, 230: 20.66, 610: 12.98, 1249: 11.41},
    ]),
    ("sin 10πx² cos 5πy² sin² 2πz",
     lambda x, y, z: np.sin(10 * np.pi * x**2) * np.cos(5 * np.pi * y**2)
     * np.sin(2 * np.pi * z) ** 2, (100, 100, 100), [
        {60: 21199.0, 294: 17846.9, 622: 14643.1, 1369: 10303.6},
        {59: 15884.8, 281: 14296.9, 584: 11543.2, 1288: 7957.6},
        {59: 10677.1, 281: 9933.3, 582: 7780.0},
    ]),
    ("3-D checkerboard", _checkerboard, (100, 100, 100), [
        {53: 14139.7, 236: 7940.8, 700: 5145.3, 2284: 2823.7},
        {53: 10015.5, 232: 6309.0, 681: 4057.1, 1495: 2833.1},
        {48: 7833.5, 203: 4765.3, 876: 2714.5, 2916: 1694.4},
    ]),
]
# fmt: on


def run(output: Path, quick: bool = False) -> dict[str, Any]:
    results: dict[str, Any] = {}
    for name, function, shape, cases in TABLES[:2] if quick else TABLES:
        if quick:
            cases = [dict(list(cases[0].items())[:4])]
        results[name] = _table(name, *_sampled(function, shape), cases)
    results["overshoot"] = _checkerboards(output, quick)
    if not quick:
        _knots_on_a_line(output)
        _franke(output)
    return results


def _sampled(function: Callable[..., Any], shape: tuple[int, ...]) -> tuple[np.ndarray, jx.Grid]:
    grid = jx.Grid((0,) * len(shape), (1,) * len(shape), shape)
    return function(*np.moveaxis(np.asarray(grid.points), -1, 0)), grid


def _weights(value: float, d: int) -> tuple[float, ...]:
    return (value, *[(1 - value) / d] * d)


def _label(weights: tuple[float, ...]) -> str:
    return "w = (" + ", ".join(f"{w:.3g}" for w in weights) + ")"


def _table(
    name: str, samples: np.ndarray, grid: jx.Grid, cases: list[dict[int, float]]
) -> dict[str, np.ndarray]:
    """Print the printed and the computed errors, and return those of the first case."""
    rows, columns = [], []
    for value, printed in zip(CASES, cases):
        weights = _weights(value, grid.dimension)
        levels = jx.hierarchy(samples, grid, weights, max_vertices=max(printed))
        # Our levels have other sizes than the paper's, so read between them.
        logs = np.log(levels.vertex_counts), 2 * np.log(levels.sobolev_errors)
        errors = np.exp(np.interp(np.log(list(printed)), *logs))
        # A staircase adds the mean square of a sawtooth on each axis.
        teeth = sum(np.mean(np.diff(samples, axis=k) ** 2) for k in range(samples.ndim)) / 12
        staircase = (errors + teeth) / np.prod(grid.step) / np.ptp(samples) ** 2
        shown = staircase if value == 1 else [""] * len(errors)
        rows += [[_label(weights), *row] for row in zip(printed, printed.values(), errors, shown)]
        columns.append(
            {"printed": np.array([*printed.values()]), "E": errors, "staircase": staircase}
        )
    print_table(name, ["weights", "knots", "printed", "E as defined", "as a staircase"], rows)
    return columns[0]


def _checkerboards(output: Path, quick: bool) -> dict[int, list[float]]:
    """Figures 8 and 10: how far each case leaves the data's range. Returns the RMS of that.

    Weights have units. The three cases are run with a grid step of 1, which the printed errors
    suggest, and the last also on the unit box, where the derivatives outweigh the value.
    """
    sizes = {2: (41, 200)} if quick else {2: (151, 1200), 3: (60, 2500)}
    runs = [(value, "step 1") for value in CASES] + [(CASES[-1], "unit box")]
    runs = runs[::3] if quick else runs
    figure = new_figure(9.4, 2.5 * len(sizes))
    panels = figure.subplots(len(sizes), len(runs), squeeze=False)
    rows: list[list[Any]] = []
    overshoots = {}
    for (d, (side, count)), row in zip(sizes.items(), panels):
        samples, box = _sampled(_checkerboard, (side,) * d)
        for (value, units), axes in zip(runs, row):
            grid = box if units == "unit box" else pixel_grid(box.shape)
            level = jx.hierarchy(samples, grid, _weights(value, d), max_vertices=count)[-1]
            fitted = np.asarray(level.on_grid(grid))
            beyond, label = fitted - np.clip(fitted, 0, 1), _label(_weights(value, d))
            rms = [np.sqrt(np.mean(error**2)) for error in (beyond, fitted - samples)]
            rows.append([f"{side}^{d}", count, label, units, np.abs(beyond).max(), *rms])
            picture = fitted if d == 2 else fitted[:, :, side // 2]
            image = axes.imshow(picture, cmap="RdBu_r", vmin=-0.5, vmax=1.5)
            axes.set_title(f"{d}-D, {units}\n{label}", fontsize=8)
            axes.set(xticks=[], yticks=[])
        overshoots[d] = [row[5] for row in rows[-len(runs) :]]
    figure.colorbar(image, ax=panels, shrink=0.6)
    header = ["samples", "vertices", "weights", "units", "overshoot", "its RMS", "RMS error"]
    print_table("Checkerboards", header, rows)
    save_figure(figure, output, "wiley_checkerboards")
    return overshoots


def _knots_on_a_line(output: Path) -> None:
    """Figure 7: sin 4πx² on eight even knots."""

    def chirp(x: Any) -> Any:
        return jnp.sin(4 * jnp.pi * x**2)

    knots, x = np.linspace(0, 1, 8), np.linspace(0, 1, 400)
    figure = new_figure(7, 4.5)
    for slope, axes in zip((0, 0.01, 0.02, 0.03), figure.subplots(2, 2, sharey=True).flat):
        best = jx.project(chirp, jx.Mesh.from_axes(knots), (1 - slope, slope), subdivisions=8)
        axes.plot(x, chirp(x), color="silver")
        axes.plot(knots, best.coefficients, "o-", color="k")
        axes.set_title(_label((1 - slope, slope)))
    save_figure(figure, output, "wiley_chirp")


def _franke(output: Path) -> None:
    """Figure 9: the paper's own variant of Franke's function, from 2,000 random sites."""
    sites = np.random.default_rng(0).random((2000, 2))
    x, y = 9 * sites.T
    samples = (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x - 2) ** 2) / 49 - (y - 2) ** 2 / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )
    figure = new_figure(9, 3.2)
    rows, printed = [], [(1.0, 132, 13.68), (0.5, 132, 13.43), (0.25, 129, 13.50)]
    for (value, count, error), axes in zip(printed, figure.subplots(1, 3)):
        weights = _weights(value, 2)
        levels = jx.hierarchy(
            samples, sites, weights, max_vertices=count, interpolant="multiquadric"
        )
        level = levels[-1]
        triangles = (*np.asarray(level.mesh.vertices).T, np.asarray(level.mesh.cells))
        axes.tripcolor(*triangles, np.asarray(level.coefficients), shading="gouraud")
        axes.triplot(*triangles, color="k", lw=0.3)
        axes.set(title=_label(weights), aspect="equal")
        rows.append([_label(weights), count, error, levels.sobolev_errors[-1] ** 2])
    print_table("Franke's function", ["weights", "knots", "printed", "E as defined"], rows)
    save_figure(figure, output, "wiley_franke")


if __name__ == "__main__":
    launch(run, command_line(__doc__))
