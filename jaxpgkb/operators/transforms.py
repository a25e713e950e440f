"""The two bases that diagonalise stationary operators: Fourier for periodic edges, and cosine for reflecting edges.

A convolution with periodic edges is diagonal in the Fourier basis. A convolution with reflecting edges is diagonal in
the basis of the DCT-II, if its kernel is symmetric along each axis. The array of eigenvalues is called the *symbol*. A
`Transform` finds the symbol of a kernel, and applies the operator that has a given symbol. The cosine transform is
computed by one real FFT of the reordered array, as `Cosine.multiplier` explains.
"""

import abc
import dataclasses
import functools
import itertools
import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..plumbing.arrays import LinearMap, Shape, Vector, abs2

_LONGEST_TABLE = 4096
"""A table of sines holds at most this many frequencies, since it is faster than an FFT only while it is small."""
_FEW_TAPS = 40
"""A kernel with at most this many taps is transformed faster by a small table of sines than by an FFT."""


def by_parts(fn: LinearMap, x: Vector) -> Vector:
    """Return a real linear `fn` applied to x, or to its real and imaginary parts if x is complex."""
    return fn(x.real) + 1j * fn(x.imag) if jnp.iscomplexobj(x) else fn(x)


def along(axis: int, ndim: int, values: Any) -> Any:
    """Return the vector `values`, reshaped to lie along `axis` of an array with `ndim` axes."""
    return values.reshape([-1 if a == axis else 1 for a in range(ndim)])


def fold(kernel: Vector, shape: Shape) -> Vector:
    """Return `kernel` laid on a periodic grid of `shape`, from the origin on. Entries that overlap add up."""
    laps = [-(-k // n) for k, n in zip(kernel.shape, shape, strict=True)]
    padded = jnp.pad(kernel, [(0, lap * n - k) for lap, n, k in zip(laps, shape, kernel.shape, strict=True)])
    if padded.shape == shape:
        return padded
    by_lap = padded.reshape(*itertools.chain(*zip(laps, shape, strict=True)))
    lap_axes = tuple(range(0, 2 * len(shape), 2))
    return by_lap.sum(lap_axes)


def wrap(kernel: Vector, centre: Shape, shape: Shape) -> Vector:
    """Return `kernel` laid on a periodic grid of `shape`, with its entry `centre` at the origin."""
    return jnp.roll(fold(kernel, shape), [-c for c in centre], tuple(range(len(shape))))


def _sampled_spectrum(kernel: Vector, centre: int, period: int, count: int, part: Any = lambda v: v) -> Vector:
    """Return a `part` of the first `count` entries of the DFT of length `period` along the first axis.

    The transformed axis becomes the last axis, so that one call for each axis restores their order.
    """
    if len(kernel) <= _FEW_TAPS and count <= _LONGEST_TABLE:
        table = np.exp(-2j * np.pi / period * np.outer(np.arange(len(kernel)) - centre, np.arange(count)))
        return jnp.tensordot(kernel, part(table.astype(jnp.result_type(kernel, 1j))), (0, 0), precision="highest")
    kernel = jnp.moveaxis(kernel, 0, -1)
    wrapped = wrap(kernel, (*(kernel.ndim - 1) * [0], centre), (*kernel.shape[:-1], period))
    return part(jnp.fft.fft(wrapped)[..., :count])


@functools.lru_cache(8)
def _turns(n: int, factor: float, dtype: np.dtype) -> np.ndarray:
    """Return exp(i factor pi k / n) for k < n. A solve often asks for this array, which is slow for a long signal."""
    return np.exp(1j * factor * np.pi / n * np.arange(n)).astype(dtype)


def half_spectrum(spectrum: Vector, grid: Shape) -> Vector:
    """Return the part of `spectrum` that a real FFT on `grid` keeps. A single number is returned unchanged."""
    return spectrum[..., : grid[-1] // 2 + 1] if spectrum.ndim else spectrum


def _mirror(x: Vector, axis: int) -> Vector:
    """Return x with entry k along `axis` replaced by entry -k, modulo the length."""
    return jnp.take(x, -np.arange(x.shape[axis]) % x.shape[axis], axis, mode="clip", unique_indices=True)


def _reorder(x: Vector, indices: list[np.ndarray]) -> Vector:
    """Return x with each axis permuted by its own array of `indices`."""
    for axis, index in enumerate(indices):
        x = jnp.take(x, index, axis, mode="clip", unique_indices=True)
    return x


def _with_upper_half(lower: Vector, upper: Vector, n: int) -> Vector:
    """Return a last axis of length n, from two halves laid out as by `rfft`. Entry k of `upper` goes to n - k."""
    return jnp.concatenate([lower, upper[..., 1 : (n + 1) // 2][..., ::-1]], -1)


@dataclasses.dataclass(frozen=True)
class Transform(abc.ABC):
    """An orthonormal basis for arrays of `shape`, in which stationary operators are diagonal."""

    shape: Shape

    @abc.abstractmethod
    def frequencies(self) -> list[np.ndarray]:
        """Return the angular frequency of each basis function, for each axis, shaped to broadcast."""

    @abc.abstractmethod
    def response(self, kernel: Vector, centre: Shape) -> Vector:
        """Return the eigenvalues of convolution with `kernel`, or with as much of it as the basis diagonalises."""

    def symbol(self, kernel: Vector) -> Float[Array, "..."]:
        """Return the eigenvalues of convolution with a Hermitian `kernel`, whose centre is its entry size // 2."""
        return self.response(kernel, tuple(k // 2 for k in kernel.shape)).real

    def power(self, kernel: Vector) -> Float[Array, "..."]:
        """Return the eigenvalues of K^H K, where K is convolution with any `kernel`."""
        lags = [2 * k - 1 for k in kernel.shape]
        return jnp.abs(self.symbol(jnp.fft.fftshift(jnp.fft.ifftn(abs2(jnp.fft.fftn(kernel, lags))))))

    @abc.abstractmethod
    def multiplier(self, symbol: Float[Array, "..."]) -> LinearMap:
        """Return the linear map that has the eigenvalues `symbol`."""

    @abc.abstractmethod
    def amplitudes(self, x: Vector) -> Float[Array, "..."]:
        """Return the moduli of the coefficients of x in the orthonormal basis."""

    @abc.abstractmethod
    def diagonal(self, symbol: Float[Array, "..."]) -> Float[Array, "..."]:
        """Return the diagonal of the operator that has the eigenvalues `symbol`."""

    def second_differences(self) -> list[np.ndarray]:
        """Return the eigenvalues of the stencil (-1, 2, -1) along each axis."""
        return [4 * np.sin(w / 2) ** 2 for w in self.frequencies()]


class Fourier(Transform):
    """The basis of the discrete Fourier transform, which suits periodic edges."""

    def frequencies(self) -> list[np.ndarray]:
        return [along(a, len(self.shape), 2 * np.pi * np.fft.fftfreq(n)) for a, n in enumerate(self.shape)]

    def response(self, kernel: Vector, centre: Shape) -> Vector:
        for n, c in zip(self.shape, centre, strict=True):
            kernel = _sampled_spectrum(kernel, c, n, n)
        return kernel

    def diagonal(self, symbol: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.full(self.shape, jnp.mean(symbol))

    def amplitudes(self, x: Vector) -> Float[Array, "..."]:
        if jnp.iscomplexobj(x):
            return jnp.sqrt(abs2(jnp.fft.fftn(x)) / x.size)
        half = jnp.sqrt(abs2(jnp.fft.rfftn(x)) / x.size)
        return _with_upper_half(half, functools.reduce(_mirror, range(x.ndim - 1), half), x.shape[-1])

    def multiplier(self, symbol: Float[Array, "..."]) -> LinearMap:
        def apply(x: Vector) -> Vector:
            if jnp.iscomplexobj(x):
                return jnp.fft.ifftn(symbol * jnp.fft.fftn(x))
            return jnp.fft.irfftn(symbol[..., : self.shape[-1] // 2 + 1] * jnp.fft.rfftn(x), self.shape)

        return apply


class Cosine(Transform):
    """The basis of the DCT-II, which suits reflecting edges."""

    def frequencies(self) -> list[np.ndarray]:
        return [along(a, len(self.shape), np.pi * np.arange(n) / n) for a, n in enumerate(self.shape)]

    def response(self, kernel: Vector, centre: Shape) -> Vector:
        for n, c in zip(self.shape, centre, strict=True):  # The real part symmetrises the kernel along each axis.
            kernel = _sampled_spectrum(kernel.real, c, 2 * n, n, np.real)
        return kernel

    def diagonal(self, symbol: Float[Array, "..."]) -> Float[Array, "..."]:
        """Return the diagonal of the operator with the eigenvalues `symbol`, by cos(t)^2 = (1 + cos(2t)) / 2."""
        for axis, (share, phase) in enumerate(zip(self._shares(symbol), self._phases(-1, symbol), strict=True)):
            spectrum = jnp.fft.fft(share * phase * symbol, axis=axis).real
            symbol = (jnp.sum(share * symbol, axis, keepdims=True) + spectrum) / 2
        return symbol

    def _shares(self, like: Vector) -> list[np.ndarray]:
        """Return the squared amplitudes of the orthonormal cosines, for each axis."""
        return [(1 + (w > 0)).astype(like.dtype) / w.size for w in self.frequencies()]

    def _orders(self) -> list[np.ndarray]:
        """Return the permutation of each axis that lists the even entries upwards, then the odd ones downwards."""
        return [np.r_[0:n:2, n - 1 - n % 2 : 0 : -2] for n in self.shape]

    def _phases(self, factor: float, like: Vector) -> list[np.ndarray]:
        """Return exp(i factor pi k / n) for each axis, from NumPy, as XLA would recompute it for every product."""
        return [
            along(a, len(self.shape), _turns(n, factor, jnp.result_type(like, 1j))) for a, n in enumerate(self.shape)
        ]

    def amplitudes(self, x: Vector) -> Float[Array, "..."]:
        if jnp.iscomplexobj(x):
            return jnp.hypot(self.amplitudes(x.real), self.amplitudes(x.imag))
        V = jnp.fft.rfftn(_reorder(x, self._orders()))
        *phases, last = self._phases(-0.5, x)
        for axis, phase in enumerate(phases):
            V = (phase * V + phase.conj() * _mirror(V, axis)) / 2
        V = last[..., : V.shape[-1]] * V
        sizes = jnp.abs(_with_upper_half(V.real, V.imag, x.shape[-1]))
        return functools.reduce(operator.mul, map(np.sqrt, self._shares(x)), sizes)

    def multiplier(self, symbol: Float[Array, "..."]) -> LinearMap:
        """Return the linear map that has the eigenvalues `symbol`, which are called d here.

        The map takes one real FFT each way, which is several times faster than `dctn` and `idctn`.

        With V the FFT of x reordered (even entries up, odd entries down), the DCT's entries k and n - k are
        the real and imaginary parts of V[k] exp(-i pi k / 2n). Scaling them by d[k] and d[n - k] maps V[k] to
        p V[k] + q exp(i pi k / n) V[-k], where p and q are the half sum and half difference of the two d.
        """
        if math.prod(self.shape) == 1:  # XLA fails on a batch of transforms of length 1.
            return functools.partial(jnp.multiply, symbol)
        if jnp.iscomplexobj(symbol):  # The formulas above are for a real d.
            real, imaginary = self.multiplier(symbol.real), self.multiplier(symbol.imag)
            return lambda x: real(x) + 1j * imaginary(x)
        ndim = len(self.shape)
        half = self.shape[-1] // 2 + 1
        orders = self._orders()
        twiddles = self._phases(1, symbol)
        inverses = [np.where(i % 2, len(i) - 1 - i // 2, i // 2) for i in map(np.arange, self.shape)]
        # Each choice of mirrored axes gives one term, whose factor has p on the kept axes and q on the mirrored axes.
        terms = {}
        for mirrored in itertools.product((False, True), repeat=ndim):
            d = jnp.broadcast_to(symbol, self.shape)
            for axis, flip in enumerate(mirrored):
                d = (d - _mirror(d, axis)) / 2 if flip else (d + _mirror(d, axis)) / 2
            phases = itertools.compress(twiddles, mirrored)
            terms[mirrored] = functools.reduce(operator.mul, phases, d)[..., :half]

        def apply(x: Vector) -> Vector:
            V = jnp.fft.rfftn(_reorder(x, orders))
            total = jnp.zeros_like(V)
            for mirrored, factor in terms.items():
                # Only half of the last axis is held: to mirror it, conjugate and mirror the others.
                axes = [a for a in range(ndim - 1) if mirrored[a] != mirrored[-1]]
                total += factor * functools.reduce(_mirror, axes, V.conj() if mirrored[-1] else V)
            return _reorder(jnp.fft.irfftn(total, self.shape), inverses)

        return functools.partial(by_parts, apply)


def first_basis(bases: frozenset[type[Transform]]) -> type[Transform] | None:
    """Return the faster transform among `bases`, or None if `bases` is empty."""
    return next((basis for basis in (Fourier, Cosine) if basis in bases), None)
