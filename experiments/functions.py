"""Test functions that the experiments and the tests share. Points have shape (..., d)."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def franke(point: Any) -> Any:
    """Franke's standard function, meant for the unit square. NumPy in, NumPy out."""
    exp: Any = np.exp if isinstance(point, np.ndarray) else jnp.exp
    x, y = 9 * point[..., 0], 9 * point[..., 1]
    return (
        0.75 * exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )
