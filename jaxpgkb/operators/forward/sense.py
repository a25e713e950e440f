"""Magnetic resonance imaging with several coils."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Real

from ...plumbing.arrays import Vector, abs2
from ...plumbing.final import final
from ..base import Known, Operator
from ..inputs import as_array
from ..transforms import Fourier, Transform, along


@final
class Sense(Operator):
    """Cartesian MRI in 2 or 3 dimensions: each coil records `mask` times the centred unitary DFT of x times its map.

    Pass k-space whole. Where the mask is zero, `solve` does not count b as data, whatever it holds.

    Args:
        coils: the maps, of shape (coils, *image). The output has the same shape.
        mask: of the image's shape, or one that broadcasts to that of `coils`. The centre of k-space is in its middle.

    Reference: K. P. Pruessmann, M. Weiger, M. B. Scheidegger and P. Boesiger, Magn. Reson. Med. 42(5), 1999.
    """

    coils: Inexact[Array, "coils *n"]
    mask: Bool[Array, "..."] | Real[Array, "..."]

    def __init__(self, coils: Any, mask: Any) -> None:
        self.coils = as_array("coils", coils)
        exact = hasattr(mask, "dtype") and mask.dtype.kind in "biu"  # no optimiser trains these, and no dtype follows
        self.mask = jnp.asarray(mask) if exact else as_array("mask", mask)
        shape, own = self.coils.shape, self.mask.shape
        fits = len(shape) in (3, 4) and len(own) <= len(shape)
        if not (fits and all(n in (1, m) for n, m in zip(own[::-1], shape[::-1], strict=False))) or 0 in shape:
            raise ValueError(
                f"coils must have shape (coils, rows, columns), or (coils, slices, rows, columns), and mask that of "
                f"one image. They have {shape} and {own}. Move the coils to the first axis; for a batch, use jax.vmap."
            )
        if jnp.iscomplexobj(self.mask):
            raise ValueError("mask must be real: true, or 1, where k-space was sampled.")
        self.in_shape, self.out_shape = shape[1:], shape

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(1, len(self.out_shape)))

    def _phases(self, like: Vector, offset: bool) -> Vector:
        """They stand for the shifts of a centred DFT, which would each copy every coil."""
        # With c = n // 2 and w = exp(-2 pi i / n):  w^((j - c)(k - c)) = w^(-c j) w^(j k) w^(-c (k - c))
        dtype, ndim = jnp.result_type(like, self.coils, 1j), len(self.in_shape)
        turns = (n // 2 * (np.arange(n) - offset * (n // 2)) % n / n for n in self.in_shape)
        factors = (along(axis, ndim, np.exp(2j * np.pi * t).astype(dtype)) for axis, t in enumerate(turns))
        return functools.reduce(jnp.multiply, factors, jnp.asarray(self.shape[1] ** -0.5 if offset else 1, dtype))

    def mv(self, x: Vector) -> Vector:
        spectra = jnp.fft.fftn(self.coils * (self._phases(x, False) * x), axes=self._axes)
        return self.mask * self._phases(x, True) * spectra

    def rmv(self, y: Vector) -> Vector:
        spectra = self.mask * (self.shape[1] * self._phases(y, True).conj()) * y
        return self._phases(y, False).conj() * jnp.sum(self.coils.conj() * jnp.fft.ifftn(spectra, axes=self._axes), 0)

    def _sampled(self) -> Bool[Array, "*m"]:
        return jnp.broadcast_to(self.mask != 0, self.out_shape)

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        return (Fourier,)

    def gram_diagonal(self, weights: Vector) -> Known:
        return jnp.sum(abs2(self.coils) * jnp.mean(weights * self.mask**2, self._axes, keepdims=True), 0)

    def gram_symbol(self, transform: Transform) -> Known:
        """The mask, blurred by the spectrum of each coil."""
        if transform != Fourier(self.in_shape):
            return None
        fft = functools.partial(jnp.fft.fftn, axes=self._axes)
        squares = jnp.broadcast_to(self.mask**2, self.out_shape).astype(self.coils.real.dtype)
        lags = fft(jnp.fft.ifftshift(squares, self._axes)) * fft(abs2(fft(self.coils))).conj()
        return jnp.fft.ifftn(jnp.sum(lags, 0)).real / float(self.shape[1]) ** 2
