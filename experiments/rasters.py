"""Reading a user's raster, and dividing its pixels between fitting, tuning and testing."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import jaxapprox as jx
from jaxapprox._core.checks import import_extra

STRIDE = 4

_FEWEST_ACROSS = 3 * STRIDE + 1  # SciPy's cubic needs four samples
_MOST_PIXELS = 600_000
_MOST_FOR_VALIDATION = 20_000


class Split(NamedTuple):
    """Coordinates are (row, column) in steps of the samples. Pixels are (points, values)."""

    image: np.ndarray
    grid: jx.Grid
    samples: np.ndarray
    validation: tuple[np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray]


def read_raster(file: Path) -> np.ndarray:
    """An image or a .npy array as a matrix. Colours are averaged, and NaN marks a gap."""
    try:
        if file.suffix.lower() == ".npy":
            array = np.load(file, allow_pickle=False)
        else:
            with import_extra("PIL.Image", "experiments").open(file) as picture:
                upright = import_extra("PIL.ImageOps", "experiments").exif_transpose(picture)
                is_plain = upright.mode[0] in "IF" or upright.mode == "L"
                array = np.asarray(upright if is_plain else upright.convert("RGB"))
    except (OSError, ValueError, EOFError) as error:
        raise SystemExit(f"Cannot read {file} as an image or a .npy array: {error}") from None
    if array.ndim == 3 and array.shape[2] <= 4 and array.dtype.kind in "biuf":
        print("Using the mean of the colours.")
        array = array[..., : 3 if array.shape[2] > 2 else 1].mean(axis=2)
    if array.ndim != 2 or array.dtype.kind not in "biuf" or min(array.shape) < _FEWEST_ACROSS:
        raise SystemExit(
            f"{file} must hold a real matrix or an image of at least {_FEWEST_ACROSS} pixels each "
            f"way; got {array.dtype} of shape {array.shape}."
        )
    skip = min(math.ceil(math.sqrt(array.size / _MOST_PIXELS)), min(array.shape) // _FEWEST_ACROSS)
    if skip > 1:
        print(f"Using one pixel in {skip} along each axis, to keep the run short.")
    return np.where(np.isfinite(array), array, np.nan)[::skip, ::skip].astype(np.float64)


def split(image: np.ndarray) -> Split:
    """Crop to whole steps, and deal the pixels that are not samples at random."""
    shape = tuple((size - 1) // STRIDE + 1 for size in image.shape)
    image = image[: (shape[0] - 1) * STRIDE + 1, : (shape[1] - 1) * STRIDE + 1]
    samples, is_spare = image[::STRIDE, ::STRIDE], np.isfinite(image)
    is_spare[::STRIDE, ::STRIDE] = False
    if np.isnan(samples).all() or is_spare.sum() < 4:
        raise SystemExit("The raster has too few finite pixels.")
    if np.isnan(samples).any():
        print("Missing samples take the nearest sample's value; gaps are not scored.")
        nearest = ndimage.distance_transform_edt(np.isnan(samples), return_indices=True)[1]
        samples = samples[tuple(nearest)]
    pixels = np.random.default_rng(0).permutation(np.argwhere(is_spare))
    parts = np.split(pixels, [min(len(pixels) // 4, _MOST_FOR_VALIDATION)])
    validation, test = ((part / STRIDE, image[tuple(part.T)]) for part in parts)
    return Split(image, jx.Grid(0, np.subtract(shape, 1), shape), samples, validation, test)
