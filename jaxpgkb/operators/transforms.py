"""The two bases that diagonalise stationary operators: Fourier (periodic edges) and cosine (reflecting)."""

import abc
import dataclasses
import functools
import itertools
import operator
from typing import Any

import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jaxtyping import Array, Float

from ..arrays import LinearMap, Shape, Vector, abs2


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


@dataclasses.dataclass(frozen=True)
class Transform(abc.ABC):
    shape: Shape

    @abc.abstractmethod
    def frequencies(self) -> list[np.ndarray]:
        """The angular frequency of each basis function, per axis, shaped to broadcast."""

    @abc.abstractmethod
    def symbol(self, kernel: Vector) -> Float[Array, "..."]:
        """The eigenvalues of convolution with a Hermitian `kernel`, whose centre is its entry size // 2."""

    @abc.abstractmethod
    def power(self, kernel: Vector) -> Float[Array, "..."]:
        """The eigenvalues of K^H K, where K is convolution with any `kernel`."""

    @abc.abstractmethod
    def multiplier(self, symbol: Float[Array, "..."]) -> LinearMap:
        """The operator with these eigenvalues."""

    @abc.abstractmethod
    def energies(self, x: Vector) -> Float[Array, "..."]:
        """The squared sizes of the coefficients of x in the orthonormal basis."""

    def second_differences(self) -> list[np.ndarray]:
        """The eigenvalues of the stencil (-1, 2, -1) along each axis."""
        return [4 * np.sin(w / 2) ** 2 for w in self.frequencies()]


class Fourier(Transform):
    def frequencies(self) -> list[np.ndarray]:
        return [along(a, len(self.shape), 2 * np.pi * np.fft.fftfreq(n)) for a, n in enumerate(self.shape)]

    def symbol(self, kernel: Vector) -> Float[Array, "..."]:
        return jnp.fft.fftn(wrap(kernel, tuple(k // 2 for k in kernel.shape), self.shape)).real

    def power(self, kernel: Vector) -> Float[Array, "..."]:
        return abs2(jnp.fft.fftn(fold(kernel, self.shape)))

    def energies(self, x: Vector) -> Float[Array, "..."]:
        return self.power(x) / x.size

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

    def symbol(self, kernel: Vector) -> Float[Array, "..."]:
        symbol = kernel.real
        for n in self.shape:  # the real part symmetrises the kernel, one axis at a time
            symbol = jnp.moveaxis(symbol, 0, -1)
            centre = (0,) * (symbol.ndim - 1) + (symbol.shape[-1] // 2,)
            symbol = jnp.fft.rfft(wrap(symbol, centre, (*symbol.shape[:-1], 2 * n))).real[..., :n]
        return symbol

    def power(self, kernel: Vector) -> Float[Array, "..."]:
        if jnp.iscomplexobj(kernel):
            return self.power(kernel.real) + self.power(kernel.imag)
        power = abs2(jnp.fft.rfftn(fold(kernel, tuple(2 * n for n in self.shape))))[..., :-1]
        for axis, n in enumerate(self.shape[:-1]):  # a cosine is half of each sign of its frequency
            up, down = (jnp.take(power, sign * np.arange(n) % (2 * n), axis, mode="clip") for sign in (1, -1))
            power = (up + down) / 2
        return power

    def energies(self, x: Vector) -> Float[Array, "..."]:
        return abs2(by_parts(functools.partial(jax.scipy.fft.dctn, norm="ortho"), x))

    def multiplier(self, symbol: Float[Array, "..."]) -> LinearMap:
        """One real FFT each way, which is several times faster than `dctn` and `idctn`.

        With V the FFT of x reordered (even entries up, odd entries down), the DCT's entries k and n - k are
        the real and imaginary parts of V[k] exp(-i pi k / 2n). Scaling them by d[k] and d[n - k] maps V[k] to
        p V[k] + q exp(i pi k / n) V[-k], where p and q are the half sum and half difference of the two d.
        """
        ndim, half = len(self.shape), self.shape[-1] // 2 + 1
        orders = [np.r_[0:n:2, n - 1 - n % 2 : 0 : -2] for n in self.shape]
        twiddles = [jnp.exp(1j * jnp.asarray(w, symbol.dtype)) for w in self.frequencies()]

        def mirror(x: Vector, axis: int) -> Vector:
            return jnp.take(x, -np.arange(x.shape[axis]) % x.shape[axis], axis, mode="clip", unique_indices=True)

        terms = {}
        for mirrored in itertools.product((False, True), repeat=ndim):
            d = jnp.broadcast_to(symbol, self.shape)
            for axis, flip in enumerate(mirrored):
                d = (d - mirror(d, axis)) / 2 if flip else (d + mirror(d, axis)) / 2
            phases = itertools.compress(twiddles, mirrored)
            terms[mirrored] = functools.reduce(operator.mul, phases, d)[..., :half]

        def reorder(x: Vector, indices: list[np.ndarray]) -> Vector:
            for axis, index in enumerate(indices):
                x = jnp.take(x, index, axis, mode="clip", unique_indices=True)
            return x

        def apply(x: Vector) -> Vector:
            V = jnp.fft.rfftn(reorder(x, orders))
            total = jnp.zeros_like(V)
            for mirrored, factor in terms.items():
                # Only half of the last axis is held: to mirror it, conjugate and mirror the others.
                axes = [a for a in range(ndim - 1) if mirrored[a] != mirrored[-1]]
                total += factor * functools.reduce(mirror, axes, V.conj() if mirrored[-1] else V)
            return reorder(jnp.fft.irfftn(total, self.shape), [np.argsort(o) for o in orders])

        return functools.partial(by_parts, apply)
