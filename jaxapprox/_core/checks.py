"""Conversion and validation of what users pass in."""

import importlib
import operator
from collections.abc import Collection
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def default_float() -> np.dtype:
    """float64 if x64 is on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def real_dtype(*arrays_or_dtypes: Any) -> np.dtype:
    """The real floating type of the promoted arguments."""
    return np.dtype(jnp.finfo(jnp.result_type(*arrays_or_dtypes)).dtype)


def as_host(value: Any, name: str) -> np.ndarray:
    """Concrete numbers as a NumPy array at full precision. Masked entries become NaN."""
    if is_traced(value):
        raise TypeError(
            f"{name} must be concrete, but it is traced. Build this object outside jit, vmap and "
            "grad; to move the vertices of a mesh, use Mesh.with_vertices."
        )
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            value = np.ma.stack(value)
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):  # pandas' nullable columns
            array = value.to_numpy(dtype=float, na_value=np.nan)
        elif array.dtype == object and array.ndim:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be an array of numbers, got {value!r:.60}.")
    if np.ma.is_masked(value):
        inexact = array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
        array = np.where(np.ma.getmaskarray(value), np.nan, inexact)
    return array


def as_inexact(value: Any, name: str, like: Any = None) -> Array:
    """Any array-like as a JAX array of at least single precision.

    Integers, booleans and Python scalars take the real type of `like`, or the default float.
    """
    if isinstance(value, Array):
        array: Any = value
    else:
        array = jnp.asarray(value) if is_traced(value) else as_host(value, name)
    weak = type(value) in (float, complex) or getattr(array, "weak_type", False)
    if weak or not jnp.issubdtype(array.dtype, jnp.inexact):
        dtype = default_float() if like is None else real_dtype(like)
        dtype = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(array) else dtype
    else:
        dtype = np.dtype(np.float32) if array.dtype.itemsize < 4 else array.dtype
    return to_device(array, dtype)


def as_real(value: Any, name: str, like: Any = None) -> Array:
    """`as_inexact` for arguments that cannot be complex."""
    array = as_inexact(value, name, like)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got {array.dtype}. Pass its real part.")
    return array


def to_device(array: Any, dtype: Any = None) -> Array:
    """A JAX array that stays concrete inside a trace, so that it can still be checked."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if dtype is None else dtype)
    if isinstance(array, Array) and array.dtype == dtype and not array.weak_type:
        return array
    if isinstance(array, jax.core.Tracer):
        return array.astype(dtype)
    with jax.ensure_compile_time_eval():
        # The copy keeps later writes to the user's array out of ours.
        return jax.device_put(np.array(array, dtype=dtype, order="C"))


def check_option(value: Any, name: str, options: Collection[str]) -> str:
    """Return `value` if it is one of the named options."""
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def check_integer(value: Any, name: str, minimum: int) -> int:
    """Return `value` as an int if it is a concrete integer of at least `minimum`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a concrete integer, got {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}.")
    return number


def checked_positive(value: Array, name: str, *, allow_zero: bool = False) -> Array:
    """Require finite positive entries: raise if they are concrete, give NaN if they are traced."""
    entries: Any = value if is_traced(value) else np.asarray(value)
    valid = ((entries >= 0) if allow_zero else (entries > 0)) & (entries < np.inf)
    if is_traced(value):
        # A product, unlike a select, makes the derivative NaN too.
        return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)
    if not valid.all():
        sign = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be {sign} and finite, got {entries}.")
    return value


def check_leading_shape(array: Any, name: str, shape: tuple[int, ...], meaning: str) -> None:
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
