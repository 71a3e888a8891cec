"""`hierarchy` against pydelatin, a greedy terrain mesher in C++."""

from typing import Any

import numpy as np

import jaxapprox as jx
from experiments.adaptive_simplify import delatin, pixel_grid, spline_of_delatin
from experiments.benchmark.work import Contest, Side, Work
from experiments.common import terrain


def _terrain(dtype: Any, scale: float) -> Contest:
    whole = terrain()
    rows, columns = (max(32, round(n * scale**0.5)) for n in whole.shape)
    heights = whole[:rows, :columns]
    grid, count = pixel_grid(heights.shape), round(5000 * heights.size / whole.size)

    def error(spline: jx.LinearSpline) -> float:
        return float(np.abs(spline.on_grid(grid) - heights).max())

    def ours() -> Side:
        def finest(samples: np.ndarray) -> jx.LinearSpline:
            return jx.hierarchy(samples, grid, max_vertices=count, progress=False)[-1]

        return Side(finest, (heights.astype(dtype),), error)

    def peer() -> Side:
        return Side(
            lambda samples: delatin(samples, max_points=count),
            (heights.astype(np.float32),),
            lambda result: error(spline_of_delatin(*result)),
        )

    # The methods differ: ours minimises the mean square, and the peer the largest error.
    return Contest(ours, peer, tolerance=np.ptp(whole) / 8)


WORKS = [
    Work(
        11,
        "hierarchy",
        "hierarchy to 5,000 vertices on the terrain, first call",
        "pydelatin",
        1 / 300,
        1 / 20,
        _terrain,
        cold=True,
    )
]
