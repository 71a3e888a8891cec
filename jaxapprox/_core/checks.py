"""Conversion and validation of what users pass in."""

import datetime
import importlib
import inspect
import operator
import warnings
from collections.abc import Collection
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxapprox._core.compiled.compat import Tracer
from jaxapprox._core.numerics.gaps import nan_factor
from jaxapprox._core.precision import default_float, real_dtype
from jaxapprox._core.typing import DTypeLike, PyTree

ENABLE_X64 = "jax.config.update('jax_enable_x64', True)"
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)

Like = Array | np.ndarray | DTypeLike | None


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be inspected."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy, which compiles nothing and stays concrete, unless a leaf is traced."""
    return jnp if is_traced(*trees) else np


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _CALLERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_CALLERS = ("jaxapprox", "equinox", "jax")


def as_host(value: object, name: str) -> np.ndarray:
    """Concrete numbers as a NumPy array at full precision. Masked entries become NaN.

    The result may share the caller's memory.
    """
    if is_traced(value):
        raise TypeError(
            f"{name} must be concrete, but it is traced. Build this object outside jit, vmap and "
            "grad; to move the vertices of a mesh, use Mesh.with_vertices."
        )
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            value = np.ma.stack(value)
        array = np.asarray(value)
        has_times = _has_times(array)
        if array.dtype == object and not has_times:
            if hasattr(value, "isna"):  # pandas' nullable columns
                array = value.to_numpy(dtype=float, na_value=np.nan)  # type: ignore[attr-defined]
            elif array.ndim:
                array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if has_times:
        raise TypeError(
            f"{name} holds times or durations, whose unit would be lost. Convert them all to one "
            "unit, as in (times - start) / np.timedelta64(1, 's') or durations / "
            "np.timedelta64(1, 's'). NaT then becomes NaN."
        )
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be an array of numbers, got {value!r:.60}.")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        inexact = array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
        array = np.where(np.ma.getmaskarray(value), np.nan, inexact)
    return array


def _has_times(array: np.ndarray) -> bool:
    if array.dtype == object:
        kinds = set(map(type, array.flat))
        return any(issubclass(kind, _TIMES) or hasattr(kind, "to_timestamp") for kind in kinds)
    return array.dtype.kind in "mM"


def as_inexact(value: object, name: str, like: Like = None) -> Array:
    """Data as a JAX array of at least single precision, with a warning if that loses some.

    Integers, booleans and Python scalars take the real type of `like`, or the default float.
    """
    return to_device(*_castable(value, name, like))


def as_inexact_table(value: object, name: str, like: Like) -> Array | np.ndarray:
    """`as_inexact`, except that data on the host stay there."""
    array, dtype = _castable(value, name, like)
    with np.errstate(over="ignore"):
        return array_module(array).asarray(array, dtype)


def _castable(value: object, name: str, like: Like) -> tuple[Array | np.ndarray, np.dtype]:
    array, dtype = array_and_type(value, name, like)
    _check_cast(array, dtype, name)
    return array, dtype


def array_and_type(value: object, name: str, like: Like) -> tuple[Array | np.ndarray, np.dtype]:
    """An array-like as an array, and the type to which `as_inexact` casts it."""
    array: Array | np.ndarray
    if isinstance(value, Array):
        array = value
    else:
        array = jnp.asarray(value) if is_traced(value) else as_host(value, name)
    weak = type(value) in (float, complex) or getattr(array, "weak_type", False)
    if weak or not jnp.issubdtype(array.dtype, jnp.inexact):
        dtype = default_float() if like is None else real_dtype(like)
        dtype = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(array) else dtype
    else:
        dtype = np.dtype(np.float32) if array.dtype.itemsize < 4 else array.dtype
    return array, np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def _check_cast(array: Array | np.ndarray, dtype: np.dtype, name: str) -> None:
    """Warn if single precision merges whole numbers, or cannot hold the size of the data."""
    limits = np.finfo(dtype)
    is_narrow = array.dtype == dtype or array.dtype.itemsize < 4
    if limits.bits > 32 or is_narrow or is_traced(array):
        return
    sizes = np.abs(np.asarray(array))
    largest = float(np.max(sizes, where=sizes < np.inf, initial=0))
    if largest > float(limits.max):
        loss = f"turns {largest:.3g} into inf"
    elif largest < limits.tiny / limits.eps**2 and ((sizes > 0) & (sizes < limits.tiny)).any():
        # Beside larger samples, as in the tail of a Gaussian, that would be mere rounding.
        loss = f"flushes its samples below {limits.tiny:.3g} to zero"
    elif 2**24 < largest < (2**53 if array.dtype.kind == "f" else np.inf):
        finite = sizes[sizes < np.inf].astype(float)
        changed = finite[finite.astype(np.float32) != finite]
        if not changed.size or (finite % 1).any():
            return
        loss = f"rounds whole numbers such as {changed[0]:.0f}, so that labels may merge"
    else:
        return
    warn(f"{name} is cast to {dtype}, which {loss}. Pass float64 with x64 on: {ENABLE_X64}.")


def as_real(value: object, name: str, like: Like = None) -> Array:
    """`as_inexact` for coordinates and parameters, which are real and may be rounded."""
    array, dtype = array_and_type(value, name, like)
    if dtype.kind == "c":
        raise TypeError(f"{name} must be real, got {dtype}. Pass its real part.")
    return to_device(array, dtype)


def to_device(array: Array | np.ndarray, dtype: DTypeLike | None = None) -> Array:
    """A JAX array that stays concrete inside a trace, so that it can still be checked."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if dtype is None else dtype)
    if isinstance(array, Array) and array.dtype == dtype and not array.weak_type:
        return array
    if isinstance(array, Tracer):
        return array.astype(dtype)
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        # The copy keeps later writes to the user's array out of ours.
        return jax.device_put(np.array(array, dtype=dtype, order="C"))


def check_option(value: object, name: str, options: Collection[str]) -> str:
    """Return `value` if it is one of the named options."""
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def check_integer(value: object, name: str, minimum: int) -> int:
    """Return `value` as an int if it is a concrete integer of at least `minimum`."""
    try:
        number = operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be a concrete integer, got {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}.")
    return number


def checked_positive(value: Array, name: str, *, allow_zero: bool = False) -> Array:
    """Require finite positive entries: raise if they are concrete, give NaN if they are traced."""
    entries = array_module(value).asarray(value)
    valid = ((entries >= 0) if allow_zero else (entries > 0)) & (entries < np.inf)
    if is_traced(value):
        return value * nan_factor(valid, value.dtype)
    if not valid.all():
        sign = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be {sign} and finite, got {entries}.")
    return value


def check_leading_shape(
    array: Array | np.ndarray, name: str, shape: tuple[int, ...], meaning: str
) -> None:
    """Require `array` to have `shape`, followed by any channel axes."""
    if array.shape[: len(shape)] != shape:
        raise ValueError(
            f"{name} must have shape {shape}, {meaning}, followed by any channel axes; "
            f"got shape {array.shape}."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, naming the extra that provides it if it is missing."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}, from jaxapprox's {extra!r} extra. "
            f'In the jaxapprox checkout, run: pip install ".[{extra}]"'
        ) from error
