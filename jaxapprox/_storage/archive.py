"""An .npz file that is written atomically and read with suspicion."""

import math
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path

import numpy as np

# We do not compress, but a user may. Beyond this ratio a large member is not believed.
_MOST_EXPANSION = 100
_ALWAYS_BELIEVED_BYTES = 2**24


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Replace `path` in one step, so that a failure leaves the old file whole."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Every array in the file. Sizes are checked before anything is allocated."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                declared, size = sum(m.file_size for m in members), os.fstat(file.fileno()).st_size
                if declared > max(_ALWAYS_BELIEVED_BYTES, _MOST_EXPANSION * size):
                    raise ValueError(f"it declares {declared} bytes of arrays, but has {size}")
                return {m.filename.removesuffix(".npy"): _read(archive, m) for m in members}
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
            raise ValueError(f"it is truncated, damaged or not an .npz file ({error})") from None


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    npy = np.lib.format
    if not member.filename.endswith(".npy"):
        raise ValueError(f"it is not a jaxapprox file: it holds {member.filename!r:.60}")
    with archive.open(member) as stream:
        is_first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            stream
        )
        if dtype.kind not in "biufcU" or not dtype.itemsize:
            raise ValueError(f"{member.filename} holds {dtype}, and no pickle is ever loaded")
        if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
            raise ValueError(
                f"{member.filename} declares the shape {shape}, but has {member.file_size} bytes"
            )
        stream.seek(0)
        array = npy.read_array(stream, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
