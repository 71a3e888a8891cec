"""`save` and `load`."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxapprox._storage.archive import read_arrays, write_arrays
from jaxapprox._storage.schema import describe, rebuild

FORMAT_VERSION = 1


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Store a `Grid`, a `Mesh`, an approximant or a `Hierarchy` exactly, in one .npz file.

    The file has no pickle. It is written under exactly this name, and atomically: if saving fails,
    an earlier file there stays whole.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jx.save(f"{folder}/grid.npz", jx.Grid(0.0, 1.0, 11))
        ...     jx.load(f"{folder}/grid.npz")
        Grid(0.0, 1.0, 11)
    """
    target = _checked_path(path)
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(describe(obj, arrays))
    try:  # now, while the object is still there, is the time to learn that it would not load
        rebuild(json.loads(text), arrays, allow_rounding=True)
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot save {target}: {error}") from None
    header = {"format_version": np.array(FORMAT_VERSION), "jaxapprox": np.array(text)}
    write_arrays(target, header | arrays)


def load(path: str | os.PathLike[str], *, allow_rounding: bool = False) -> Any:
    """The object that `save` stored, with this or any earlier version of jaxapprox.

    Args:
        path: The file.
        allow_rounding: Whether to round float64 data to float32 if x64 is off. By default that is
            an error.

    Raises:
        ValueError: If the file is damaged, foreign, or of a newer format.
    """
    source = _checked_path(path)
    try:
        arrays = read_arrays(source)
        version, text = arrays.get("format_version"), arrays.get("jaxapprox")
        if (
            version is None
            or text is None
            or version.shape
            or version.dtype.kind not in "iu"
            or version < 1
        ):
            raise ValueError("it is not a jaxapprox file")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"its format version, {version}, is newer than this jaxapprox's, {FORMAT_VERSION}. "
                "Upgrade jaxapprox"
            )
        return rebuild(json.loads(text.item()), arrays, allow_rounding)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"Cannot load {source}: {str(error).rstrip('.')}.") from None


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, and comes first; got {path!r:.60}.")
    return Path(path)
