"""Maz'ya and Schmidt, chapter 1: Tables 1.1 to 1.6 and the main figures."""

import csv
import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxapprox as jx
from experiments.common import command_line, launch, new_figure, print_table, save_figure

KERNELS = {
    "1.1": jx.kernels.Gaussian(),
    "1.2": jx.kernels.Gaussian(),
    "1.3": jx.kernels.Sech(),
    "1.4": jx.kernels.Gaussian(order=4),
    "1.5": jx.kernels.GaussianCosine(),
    "1.6": jx.kernels.Gaussian(order=10),
}
HEAT_TABLE = "1.2"
TOL = 1e-17
HALO = 96  # nodes beyond the widest window of any table


class Entry(NamedTuple):
    h: float
    D: float
    printed: float
    exact: float


def entries(table: str) -> list[Entry]:
    """The book's figures, and their values in 40-digit arithmetic."""
    lines = Path(__file__).with_name("mazya_schmidt_tables.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return [Entry(*(float(r[k]) for k in Entry._fields)) for r in rows if r["table"] == table]


def sine_error(kernel: Any, h: float, D: float, largest_D: float) -> float:
    """The supremum over the whole line of the error for sin x.

    The error for exp(ix) is exp(ix) times a function of period h, so its largest modulus over one
    cell bounds the error for sin x. Far enough along the line, sin x comes as close as one likes.
    """
    samples = np.exp(1j * h * np.arange(-HALO, HALO + 2))
    cell = jx.Grid(0.0, 1.0, 2)
    a = jx.QuasiInterpolant(samples, cell, kernel, largest_D, "sample", TOL, max_D=largest_D)
    t = np.linspace(0, 1, 2001)
    return float(np.abs(np.asarray(a.replace(D=D)(t)) - np.exp(1j * h * t)).max())


@jax.jit
def _heat_at_origin(a: jx.QuasiInterpolant, t: float) -> Any:
    return jx.operators.heat(a, t)(0.0)


def heat_error(h: float, D: float, largest_D: float) -> float:
    """At t = 10 for the initial value exp(−x²), at x = 0, where it is largest."""
    # In units of the step, one grid serves every h.
    steps, grid = np.arange(-1024, 1025), jx.Grid(-1024.0, 1024.0, 2049)
    a = jx.quasi_interpolate(np.exp(-((h * steps) ** 2)), grid, D=largest_D, max_D=largest_D)
    return abs(float(_heat_at_origin(a.replace(D=D), 10 / h**2)) - 1 / math.sqrt(41))


def computed(table: str) -> list[float]:
    """Our value for each entry of a table."""
    rows = entries(table)
    error = heat_error if table == HEAT_TABLE else functools.partial(sine_error, KERNELS[table])
    return [error(row.h, row.D, max(other.D for other in rows)) for row in rows]


def draw_kernels(axes: Any) -> None:
    x, k = np.linspace(-4, 4, 401), jx.kernels
    shown = {
        "Gaussian": (k.Gaussian(), 2.0),
        "order 4": (k.Gaussian(order=4), 2.0),
        "sech": (k.Sech(), 2.0),
        "cubic B-spline": (k.BSpline(3), None),
        "Ψ": (k.ApproximateSinc(), 2.0),
    }
    for name, (kernel, D) in shown.items():
        axes.plot(x, kernel(x, D=D), label=name)
    axes.set(title="Generating functions, D = 2", xlabel="offset in steps", ylim=(-0.25, 1.5))
    axes.legend(fontsize="small", ncols=2, frameon=False, loc="upper center")


def draw_theta(axes: Any) -> None:
    x = np.linspace(-2, 2, 401)
    axes.plot(x, math.sqrt(2 * math.pi) * np.asarray(jx.theory.theta(x, 2.0)))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(title="Figure 1.3: Σ exp(−(x − m)² / 2)", xlabel="x")


def draw_saturation(axes: Any) -> None:
    grid, x = jx.Grid(0.0, 2.0, 81), np.linspace(0, 2, 2001)
    a = jx.quasi_interpolate(jnp.sin, grid, D=2.0, boundary="sample", max_D=2.0)
    for D in (1.0, 2.0):
        axes.plot(x, np.asarray(a.replace(D=D)(x)) - np.sin(x), lw=0.8, label=f"D = {D:g}")
    axes.ticklabel_format(axis="y", scilimits=(0, 0))
    axes.set(title="The error for sin x at h = 0.025", xlabel="x")
    axes.legend(fontsize="small")


def draw_table(axes: Any, table: str, values: list[float]) -> None:
    h, D, printed, _ = np.array(entries(table)).T
    for colour, width in enumerate(np.unique(D)):
        own = width == D
        axes.loglog(h[own], np.array(values)[own], f"C{colour}-", label=f"D = {width:g}")
        axes.loglog(h[own], printed[own], f"C{colour}o", mfc="none")
    ticks = np.unique(h)[[0, len(np.unique(h)) // 2, -1]]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.set(title=f"Table {table}: order {KERNELS[table].order}", xlabel="h")
    axes.set(ylabel="largest error")
    axes.legend(fontsize="small", title="circles: printed", title_fontsize="small")


def run(output: Path, quick: bool) -> dict[str, Any]:
    """Print the tables, printed beside computed, and draw the figures."""
    tables = {table: computed(table) for table in (["1.1"] if quick else KERNELS)}
    for table, values in tables.items():
        problem = "heat equation" if table == HEAT_TABLE else "sin x"
        rows = [(e.h, e.D, e.printed, value, e.exact) for e, value in zip(entries(table), values)]
        header = ["h", "D", "printed", "computed", "40 digits"]
        print_table(f"Table {table}: {problem}, {KERNELS[table]!r}", header, rows)

    figure = new_figure(11.4, 6.2)
    top, bottom = figure.subplots(2, 3)
    for draw, axes in zip((draw_kernels, draw_theta, draw_saturation), top):
        draw(axes)
    for table, axes in zip(("1.1", "1.4", "1.6"), bottom):
        if table in tables:
            draw_table(axes, table, tables[table])
        else:
            axes.remove()
    save_figure(figure, output, "mazya_schmidt")
    gaps = [abs(v - e.exact) for t, values in tables.items() for e, v in zip(entries(t), values)]
    return {"tables": tables, "largest_difference": max(gaps)}


if __name__ == "__main__":
    launch(run, command_line(__doc__))
