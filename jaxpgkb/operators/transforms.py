"""The two bases that diagonalise stationary operators: Fourier (periodic edges) and cosine (reflecting)."""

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

_FEW_TAPS, _LONGEST_TABLE = 40, 4096
"""A kernel with no more taps is transformed faster by a table of sines than by an FFT, if the table is small."""


def by_parts(fn: LinearMap, x: Vector) -> Vector:
    """Apply a real linear `fn` to x, which may be complex."""
    return fn(x.real) + 1j * fn(x.imag) if jnp.iscomplexobj(x) else fn(x)


def along(axis: int, ndim: int, values: Any) -> Any:
    return values.reshape([-1 if a == axis else 1 for a in range(ndim)])


def fold(kernel: Vector, shape: Shape) -> Vector:
    """`kernel` laid on a periodic grid of `shape`, from the origin on. What overlaps adds up."""
    laps = [-(-k // n) for k, n in zip(kernel.shape, shape, strict=True)]
    padded = jnp.pad(kernel, [(0, lap * n - k) for lap, n, k in zip(laps, shape, kernel.shape, strict=True)])
    if padded.shape == shape:
        return padded
    return padded.reshape(*itertools.chain(*zip(laps, shape, strict=True))).sum(tuple(range(0, 2 * len(shape), 2)))


def wrap(kernel: Vector, centre: Shape, shape: Shape) -> Vector:
    """The same, with its entry `centre` at the origin."""
    return jnp.roll(fold(kernel, shape), [-c for c in centre], tuple(range(len(shape))))


def _sampled_spectrum(kernel: Vector, centre: int, period: int, count: int, part: Any = lambda v: v) -> Vector:
    """A `part` of the first `count` frequencies of `period` along the first axis, which becomes the last."""
    if len(kernel) <= _FEW_TAPS and count <= _LONGEST_TABLE:
        table = np.exp(-2j * np.pi / period * np.outer(np.arange(len(kernel)) - centre, np.arange(count)))
        return jnp.tensordot(kernel, part(table.astype(jnp.result_type(kernel, 1j))), (0, 0), precision="highest")
    kernel = jnp.moveaxis(kernel, 0, -1)
    wrapped = wrap(kernel, (*(kernel.ndim - 1) * [0], centre), (*kernel.shape[:-1], period))
    return part(jnp.fft.fft(wrapped)[..., :count])


@functools.lru_cache(8)
def _turns(n: int, factor: float, dtype: np.dtype) -> np.ndarray:
    """exp(i factor pi k / n). A solve asks for it many times, and for a long signal it is slow to compute."""
    return np.exp(1j * factor * np.pi / n * np.arange(n)).astype(dtype)


def half_spectrum(spectrum: Vector, grid: Shape) -> Vector:
    """The part that a real FFT on `grid` keeps. A number stays one."""
    return spectrum[..., : grid[-1] // 2 + 1] if spectrum.ndim else spectrum


def _mirror(x: Vector, axis: int) -> Vector:
    return jnp.take(x, -np.arange(x.shape[axis]) % x.shape[axis], axis, mode="clip", unique_indices=True)


def _reorder(x: Vector, indices: list[np.ndarray]) -> Vector:
    for axis, index in enumerate(indices):
        x = jnp.take(x, index, axis, mode="clip", unique_indices=True)
    return x


def _with_upper_half(lower: Vector, upper: Vector, n: int) -> Vector:
    """A last axis of n, from two halves as `rfft` has them. Entry k of `upper` belongs at n - k."""
    return jnp.concatenate([lower, upper[..., 1 : (n + 1) // 2][..., ::-1]], -1)


@dataclasses.dataclass(frozen=True)
class Transform(abc.ABC):
    shape: Shape

    @abc.abstractmethod
    def frequencies(self) -> list[np.ndarray]:
        """The angular frequency of each basis function, per axis, shaped to broadcast."""

    @abc.abstractmethod
    def response(self, kernel: Vector, centre: Shape) -> Vector:
        """The eigenvalues of convolution with `kernel`, or with as much of it as the basis diagonalises."""

    def symbol(self, kernel: Vector) -> Float[Array, "..."]:
        """Those for a Hermitian `kernel`, whose centre is its entry size // 2."""
        return self.response(kernel, tuple(k // 2 for k in kernel.shape)).real

    def power(self, kernel: Vector) -> Float[Array, "..."]:
        """The eigenvalues of K^H K, where K is convolution with any `kernel`."""
        lags = [2 * k - 1 for k in kernel.shape]
        return jnp.abs(self.symbol(jnp.fft.fftshift(jnp.fft.ifftn(abs2(jnp.fft.fftn(kernel, lags))))))

    @abc.abstractmethod
    def multiplier(self, symbol: Float[Array, "..."]) -> LinearMap:
        """The operator with these eigenvalues."""

    @abc.abstractmethod
    def amplitudes(self, x: Vector) -> Float[Array, "..."]:
        """The sizes of the coefficients of x in the orthonormal basis."""

    @abc.abstractmethod
    def diagonal(self, symbol: Float[Array, "..."]) -> Float[Array, "..."]:
        """That of the operator with these eigenvalues."""

    def second_differences(self) -> list[np.ndarray]:
        """The eigenvalues of the stencil (-1, 2, -1) along each axis."""
        return [4 * np.sin(w / 2) ** 2 for w in self.frequencies()]


class Fourier(Transform):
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
    """The DCT-II basis."""

    def frequencies(self) -> list[np.ndarray]:
        return [along(a, len(self.shape), np.pi * np.arange(n) / n) for a, n in enumerate(self.shape)]

    def response(self, kernel: Vector, centre: Shape) -> Vector:
        for n, c in zip(self.shape, centre, strict=True):  # the real part symmetrises the kernel along that axis
            kernel = _sampled_spectrum(kernel.real, c, 2 * n, n, np.real)
        return kernel

    def diagonal(self, symbol: Float[Array, "..."]) -> Float[Array, "..."]:
        """The square of a cosine is a constant and a cosine of twice the frequency."""
        for axis, (share, phase) in enumerate(zip(self._shares(symbol), self._phases(-1, symbol), strict=True)):
            spectrum = jnp.fft.fft(share * phase * symbol, axis=axis).real
            symbol = (jnp.sum(share * symbol, axis, keepdims=True) + spectrum) / 2
        return symbol

    def _shares(self, like: Vector) -> list[np.ndarray]:
        """The squared amplitudes of the orthonormal cosines."""
        return [(1 + (w > 0)).astype(like.dtype) / w.size for w in self.frequencies()]

    def _orders(self) -> list[np.ndarray]:
        """Even entries up, then odd entries down."""
        return [np.r_[0:n:2, n - 1 - n % 2 : 0 : -2] for n in self.shape]

    def _phases(self, factor: float, like: Vector) -> list[np.ndarray]:
        """From NumPy: XLA would compute each anew for every entry that it multiplies."""
        return [
            along(a, len(self.shape), _turns(n, factor, jnp.result_type(like, 1j))) for a, n in enumerate(self.shape)
        ]

    def amplitudes(self, x: Vector) -> Float[Array, "..."]:
        if jnp.iscomplexobj(x):
            return jnp.hypot(self.amplitudes(x.real), self.amplitudes(x.imag))
        V, (*phases, last) = jnp.fft.rfftn(_reorder(x, self._orders())), self._phases(-0.5, x)
        for axis, phase in enumerate(phases):
            V = (phase * V + phase.conj() * _mirror(V, axis)) / 2
        V = last[..., : V.shape[-1]] * V
        sizes = jnp.abs(_with_upper_half(V.real, V.imag, x.shape[-1]))
        return functools.reduce(operator.mul, map(np.sqrt, self._shares(x)), sizes)

    def multiplier(self, symbol: Float[Array, "..."]) -> LinearMap:
        """One real FFT each way, which is several times faster than `dctn` and `idctn`.

        With V the FFT of x reordered (even entries up, odd entries down), the DCT's entries k and n - k are
        the real and imaginary parts of V[k] exp(-i pi k / 2n). Scaling them by d[k] and d[n - k] maps V[k] to
        p V[k] + q exp(i pi k / n) V[-k], where p and q are the half sum and half difference of the two d.
        """
        if math.prod(self.shape) == 1:  # XLA fails on a batch of transforms of length 1.
            return functools.partial(jnp.multiply, symbol)
        if jnp.iscomplexobj(symbol):  # The formulas above are for a real d.
            real, imaginary = self.multiplier(symbol.real), self.multiplier(symbol.imag)
            return lambda x: real(x) + 1j * imaginary(x)
        ndim, half = len(self.shape), self.shape[-1] // 2 + 1
        orders, twiddles = self._orders(), self._phases(1, symbol)
        inverses = [np.where(i % 2, len(i) - 1 - i // 2, i // 2) for i in map(np.arange, self.shape)]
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
    """The cheaper of `bases`, if there is any."""
    return next((basis for basis in (Fourier, Cosine) if basis in bases), None)
