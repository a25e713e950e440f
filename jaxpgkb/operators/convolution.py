"""Blurs that are the same everywhere."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import scipy.fft
from jaxtyping import Array, Complex, Inexact

from ..arrays import Shape, Vector, abs2
from .base import Known, Operator, transpose
from .inputs import as_array, as_shape, map_stack, stack_axes
from .transforms import Cosine, Fourier, Transform, by_parts, fold, wrap

Boundary = Literal["zero", "periodic", "reflect", "unknown"]


class Convolution(Operator):
    """Convolution with `psf`, by FFT, that gives a 1-, 2- or 3-dimensional array of `shape`.

    `boundary` says what lies beyond the edge. "zero" equals `scipy.signal.fftconvolve(x, psf, "same")`;
    "periodic" and "reflect" equal `scipy.ndimage.convolve` with the modes "wrap" and "reflect". "unknown" suits
    a scene that runs past the frame: x is larger than the data by the kernel's size less one, as in the mode
    "valid", and `crop` gives its part under the data.
    """

    psf: Inexact[Array, "*kernel"]
    boundary: Boundary = eqx.field(static=True)
    _transfer: Complex[Array, "..."] | None = eqx.field(repr=False)

    def __init__(self, psf: Any, shape: Any, boundary: Boundary = "zero") -> None:
        self.psf, self.boundary, self._transfer = as_array("psf", psf), boundary, None
        self.in_shape = self.out_shape = as_shape(shape)
        if boundary not in get_args(Boundary):
            raise ValueError(f'boundary must be "zero", "periodic", "reflect" or "unknown", not {boundary!r}.')
        if self.psf.ndim != len(self.out_shape) or self.psf.ndim > 3 or self.psf.size == 0:
            raise ValueError(
                f"psf has shape {self.psf.shape} and shape is {self.out_shape}: both need the same 1, 2 or 3 "
                "axes. For a colour image or a stack, give the shape of one channel; solve does the rest."
            )
        if boundary == "unknown":
            self.in_shape = tuple(n + k - 1 for n, k in zip(self.out_shape, self.psf.shape, strict=True))

    @property
    def _centre(self) -> Shape:
        # The two SciPy modules centre a kernel of even size differently.
        return tuple((k - (self.boundary == "zero")) // 2 for k in self.psf.shape)

    @property
    def margins(self) -> list[tuple[int, int]]:
        """How far the scene that is blurred reaches before and after the data, along each axis."""
        beyond = self.boundary in ("reflect", "unknown")
        return [(k - 1 - c, c) if beyond else (0, 0) for k, c in zip(self.psf.shape, self._centre, strict=True)]

    def _window(self, starts: list[int]) -> tuple[slice, ...]:
        return tuple(slice(start, start + n) for start, n in zip(starts, self.out_shape, strict=True))

    @property
    def _delays(self) -> list[int]:
        """Where the data begin on the grid. Unless it is periodic, that is cheaper than centring the kernel."""
        pairs = zip(self.margins, self._centre, strict=True)
        return [0 if self.boundary == "periodic" else before + c for (before, _), c in pairs]

    @property
    def _grid(self) -> Shape:
        """A periodic grid on which nothing wraps around that should not."""
        if self.boundary == "periodic":
            return self.out_shape
        room = [k // 2 if self.boundary == "zero" else k - 1 for k in self.psf.shape]
        return tuple(scipy.fft.next_fast_len(n + r, True) for n, r in zip(self.out_shape, room, strict=True))

    def crop(self, x: Any) -> Vector:
        """The part of x, or of each x in a stack, that lies under the data: all of it, if the boundary is known."""
        x = as_array("x", x)
        axes = stack_axes("x", x.shape, self.in_shape)
        frame = self._window([before for before, _ in self.margins])
        return map_stack(lambda one: one[frame], axes)(x) if self.boundary == "unknown" else x

    def _spectrum(self) -> Complex[Array, "..."]:
        if self._transfer is not None:
            return self._transfer
        fft = jnp.fft.fftn if jnp.iscomplexobj(self.psf) else jnp.fft.rfftn
        periodic = self.boundary == "periodic"
        return fft(wrap(self.psf, self._centre, self._grid) if periodic else fold(self.psf, self._grid))

    def prepared(self) -> Operator:
        return eqx.tree_at(lambda op: op._transfer, self, self._spectrum(), is_leaf=lambda x: x is None)

    def _filter(self, x: Vector, spectrum: Complex[Array, "..."]) -> Vector:
        grid = self._grid
        if jnp.iscomplexobj(self.psf):
            return jnp.fft.ifftn(spectrum * jnp.fft.fftn(x, grid))
        return by_parts(lambda part: jnp.fft.irfftn(spectrum * jnp.fft.rfftn(part, grid), grid), x)

    def _extend(self, x: Vector) -> Vector:
        return jnp.pad(x, self.margins, "symmetric") if self.boundary == "reflect" else x

    def mv(self, x: Vector) -> Vector:
        return self._filter(self._extend(x), self._spectrum())[self._window(self._delays)]

    def rmv(self, y: Vector) -> Vector:
        scene = tuple(slice(n + sum(margin)) for n, margin in zip(self.out_shape, self.margins, strict=True))
        x = self._filter(jnp.pad(y, [(delay, 0) for delay in self._delays]), self._spectrum().conj())[scene]
        return transpose(self._extend, self.in_shape, x) if self.boundary == "reflect" else x

    def gram_diagonal(self, weights: Vector) -> Known:
        return jnp.abs(Convolution(abs2(self.psf), self.out_shape, self.boundary).rmv(weights))

    @property
    def bases(self) -> tuple[type[Transform], ...]:
        # The cosine basis has no seam, so it is the better one for the other edges too.
        return (Fourier,) if self.boundary == "periodic" else (Cosine,)

    def gram_symbol(self, transform: Transform) -> Known:
        return transform.power(self.psf)
