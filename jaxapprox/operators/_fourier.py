"""Convolution on a grid by the FFT, without wrapping round."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact
from scipy.fft import next_fast_len

_CACHED_ENTRIES = 2**18


def circular_offsets(nodes: int) -> np.ndarray:
    """Offsets in the order of the FFT, enough of them to join any two of this many nodes."""
    half = next_fast_len(nodes, real=True)
    return np.r_[:half, -half:0]


def transform(values: Array, k: int) -> Array:
    """The FFT along the last axis of `values`, as `convolve` takes it for axis k of a grid."""
    return jnp.fft.fft(values) if k else jnp.fft.rfft(values)


def convolve(
    table: Inexact[Array, "*sources channels"],
    planes: Array,
    spectrum: Callable[[Array], Array],
    shape: Sequence[int],
) -> Inexact[Array, "*shape channels"]:
    """The convolution with a real kernel at the first `shape` nodes.

    Take the kernel at `circular_offsets` and `transform` it along every axis: `spectrum(planes[i])`
    is the result at frequency i of the first axis. Each axis is padded just before its transform
    and cut just after its inverse, which skips about half of the work.
    """
    if jnp.iscomplexobj(table):
        both = convolve(jnp.concatenate([table.real, table.imag], -1), planes, spectrum, shape)
        return lax.complex(*jnp.split(both, 2, axis=-1))
    first, *others = (len(circular_offsets(nodes)) for nodes in shape)

    def in_plane(row: tuple[Array, Array]) -> Array:
        values, plane = row
        for length in others:
            values = jnp.fft.fft(jnp.moveaxis(values, 0, -1), length)
        values *= spectrum(plane)[None]
        for nodes in shape[:0:-1]:
            values = jnp.moveaxis(jnp.fft.ifft(values)[..., :nodes], -1, 0)
        return values

    rows = jnp.fft.rfft(table, first, axis=0), planes
    at_once = max(1, _CACHED_ENTRIES // max(1, math.prod(others) * table.shape[-1]))
    if at_once >= len(planes):
        product = jax.vmap(in_plane)(rows)
    else:
        # Planes that stay in the cache are much faster on a CPU.
        few = max(k for k in range(1, at_once + 1) if len(planes) % k == 0)
        in_turn = functools.partial(lax.map, jax.checkpoint(in_plane), batch_size=few)
        product = lax.platform_dependent(rows, cpu=in_turn, default=jax.vmap(in_plane))
    return jnp.fft.irfft(product, first, axis=0)[: shape[0]]
