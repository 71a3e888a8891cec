"""`hermite` from values alone against SciPy's Clough–Tocher, on Franke's function."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CloughTocher2DInterpolator

import jaxapprox as jx
from experiments.common import command_line, launch, print_table
from experiments.functions import franke


def error_ratios(seed: int) -> list[float]:
    """Our RMS error over SciPy's: in the hull and in [0.05, 0.95]², estimated and then exact."""
    rng = np.random.default_rng(seed)
    sites, x = rng.random((1000, 2)), rng.random((20_000, 2))
    mesh, truth = jx.Mesh.delaunay(sites), franke(x)
    theirs = CloughTocher2DInterpolator(sites, franke(sites))(x) - truth
    regions = np.isfinite(theirs), np.isfinite(theirs) & (np.abs(x - 0.5) < 0.45).all(axis=1)
    errors = [np.asarray(jx.hermite(data, mesh)(x)) - truth for data in (franke(sites), franke)]
    return [
        float(np.linalg.norm(e[part]) / np.linalg.norm(theirs[part]))
        for e in errors
        for part in regions
    ]


def run(output: Path, quick: bool) -> dict[str, Any]:
    ratios = np.array([error_ratios(seed) for seed in range(1 if quick else 20)])
    names = [(kind, region) for kind in ("estimated", "exact") for region in ("hull", "interior")]
    rows = [(*name, column.mean(), column.max()) for name, column in zip(names, ratios.T)]
    print_table("RMS error over SciPy's", ["gradients", "region", "mean", "worst"], rows)
    return {region: worst for _, region, _, worst in rows[:2]}


if __name__ == "__main__":
    launch(run, command_line(__doc__))
