"""Blurs that are the same everywhere."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import scipy.fft
from jaxtyping import Array, Complex, Inexact

from ..arrays import Shape, Vector, abs2
from .base import Known, Operator, transpose
from .inputs import as_array, as_shape
from .transforms import Cosine, Fourier, Transform, autocorrelation, by_parts, wrap


class Convolution(Operator):
    """Convolution of a 1-, 2- or 3-dimensional array of `shape` with `psf`, by FFT.

    `boundary` says what lies beyond the edge. "zero" equals `scipy.signal.fftconvolve(x, psf, "same")`;
    "periodic" and "reflect" equal `scipy.ndimage.convolve` with the modes "wrap" and "reflect".
    """

    psf: Inexact[Array, "*kernel"]
    boundary: str = eqx.field(static=True)
    _transfer: Complex[Array, "..."] | None = eqx.field(repr=False)

    def __init__(self, psf: Any, shape: Any, boundary: Literal["zero", "periodic", "reflect"] = "zero") -> None:
        self.psf, self.boundary, self._transfer = as_array("psf", psf), boundary, None
        self.in_shape = self.out_shape = as_shape(shape)

    def __check_init__(self) -> None:
        if self.boundary not in ("zero", "periodic", "reflect"):
            raise ValueError(f'boundary must be "zero", "periodic" or "reflect", not {self.boundary!r}.')
        if self.psf.ndim != len(self.in_shape) or self.psf.ndim > 3 or self.psf.size == 0:
            raise ValueError(
                f"psf has shape {self.psf.shape} and shape is {self.in_shape}: both need the same 1, 2 or 3 "
                "axes. For a colour image or a stack, give the shape of one channel; solve does the rest."
            )

    @property
    def _centre(self) -> Shape:
        # The two SciPy modules centre a kernel of even size differently.
        return tuple((k - (self.boundary == "zero")) // 2 for k in self.psf.shape)

    @property
    def _margins(self) -> list[tuple[int, int]]:
        pairs = zip(self.psf.shape, self._centre, strict=True)
        return [(k - 1 - c, c) if self.boundary == "reflect" else (0, 0) for k, c in pairs]

    @property
    def _grid(self) -> Shape:
        """A periodic grid on which nothing wraps around that should not."""
        if self.boundary == "periodic":
            return self.in_shape
        room = [k // 2 if self.boundary == "zero" else k - 1 for k in self.psf.shape]
        return tuple(scipy.fft.next_fast_len(n + r, True) for n, r in zip(self.in_shape, room, strict=True))

    def _spectrum(self) -> Complex[Array, "..."]:
        if self._transfer is not None:
            return self._transfer
        fft = jnp.fft.fftn if jnp.iscomplexobj(self.psf) else jnp.fft.rfftn
        return fft(wrap(self.psf, self._centre, self._grid))

    def prepared(self) -> Operator:
        return eqx.tree_at(lambda op: op._transfer, self, self._spectrum(), is_leaf=lambda x: x is None)

    def _filter(self, x: Vector, spectrum: Complex[Array, "..."]) -> Vector:
        grid = self._grid
        if jnp.iscomplexobj(self.psf):
            return jnp.fft.ifftn(spectrum * jnp.fft.fftn(x, grid))
        return by_parts(lambda part: jnp.fft.irfftn(spectrum * jnp.fft.rfftn(part, grid), grid), x)

    def _extend(self, x: Vector) -> Vector:
        return jnp.pad(x, self._margins, "symmetric")

    def mv(self, x: Vector) -> Vector:
        window = tuple(slice(lo, lo + n) for (lo, _), n in zip(self._margins, self.in_shape, strict=True))
        return self._filter(self._extend(x), self._spectrum())[window]

    def rmv(self, y: Vector) -> Vector:
        y = jnp.pad(y, self._margins)
        x = self._filter(y, self._spectrum().conj())[tuple(slice(n) for n in y.shape)]
        return transpose(self._extend, self.in_shape, x)

    def gram_diagonal(self, weights: Vector) -> Known:
        return jnp.abs(Convolution(abs2(self.psf), self.in_shape, self.boundary).rmv(weights))  # type: ignore[arg-type]

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        # The cosine basis has no seam, so it is the better one for zero edges too.
        return (Fourier,) if self.boundary == "periodic" else (Cosine,)

    def gram_symbol(self, transform: Transform) -> Known:
        return transform.symbol(autocorrelation(self.psf[None])[0])
