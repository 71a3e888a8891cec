"""Convolution on a grid by the FFT, without wrapping round."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact
from scipy.fft import next_fast_len


def circular_offsets(nodes: int) -> np.ndarray:
    """Offsets in the order of the FFT, enough of them to join any two of this many nodes."""
    half = next_fast_len(nodes, real=True)
    return np.r_[:half, -half:0]


def transform(values: Array, k: int) -> Array:
    """The FFT along the last axis of `values`, as `convolve` takes it for axis k of a grid."""
    return jnp.fft.fft(values) if k else jnp.fft.rfft(values)


def convolve(
    table: Inexact[Array, "*sources channels"], spectrum: Array, shape: Sequence[int]
) -> Inexact[Array, "*shape channels"]:
    """The convolution with a real kernel at the first `shape` nodes.

    `spectrum` is the `transform`, along every axis, of the kernel at `circular_offsets`. Each axis
    is padded just before its transform and cut just after its inverse, which skips about half of
    the work.
    """
    if jnp.iscomplexobj(table):
        return lax.complex(*(convolve(part, spectrum, shape) for part in (table.real, table.imag)))
    lengths = [len(circular_offsets(nodes)) for nodes in shape]
    values = jnp.moveaxis(table, -1, 0)
    for k, length in enumerate(lengths):
        values = jnp.moveaxis(values, 1, -1)
        values = transform(
            jnp.pad(values, [(0, 0)] * len(shape) + [(0, length - values.shape[-1])]), k
        )
    values *= spectrum[None]
    for k in reversed(range(len(shape))):
        values = jnp.fft.ifft(values) if k else jnp.fft.irfft(values)
        values = jnp.moveaxis(values[..., : shape[k]], -1, 1)
    return jnp.moveaxis(values, 0, -1)
