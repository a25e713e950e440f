"""The preconditioner for a blur whose scene runs past the frame.

On a periodic grid that holds the scene, G is P = H'H + lam M, which the FFT inverts, less the data beyond the frame.
Those lie in one band for each axis. By Woodbury's identity, a band U adds P^-1 H'U K^-1 U'H P^-1 to the inverse, where
the capacitance K = U'(I - H P^-1 H')U is a small Toeplitz matrix for each frequency along the band. So only the
corners, where two bands meet, are left to CG. With `Stationary` in its place, such a solve takes three times as long.

Reference: B. L. Buzbee, F. W. Dorr, J. A. George and G. H. Golub, SIAM J. Numer. Anal. 8(4), 1971.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from ..operators.convolution import fast_grid
from ..operators.transforms import Fourier, by_parts, half_spectrum
from ..plumbing.arrays import Index, LinearMap, Scalar, Shape, Vector, abs2, cast, eps, safe_divisor, where
from ..problem.scaled import System
from .base import Preconditioner
from .preconditioners import is_uniform, penalty_diagonal, roughness, texture

_FLOOR = 10
"""This multiple of eps is added to the symbol of lam M, and so to K, which rounding could leave indefinite."""


class UnknownBoundary(Preconditioner):
    """The inverse of G on a periodic grid, corrected for each band of missing data beyond the frame."""

    grid: Shape = eqx.field(static=True)
    frame: Shape = eqx.field(static=True)
    transfer: Complex[Array, "*half"]
    """The transfer function is that of the blur H, shifted so that the frame lies at the grid's origin."""
    roughness: Scalar | None
    """The roughness is the data's part of the stiffness in `texture`, or None if there are no weights."""
    symbol: Float[Array, "*half"]
    """This array is the symbol of M."""
    diagonal: Float[Array, "*n"]
    """This array is the diagonal of M."""

    @staticmethod
    def of(system: System) -> "UnknownBoundary":
        taps = cast(system.A._unknown_boundary_taps(), system.b.dtype)
        grid = fast_grid(system.A.in_shape)
        assert taps is not None
        transfer = Fourier(grid).response(taps, tuple(k - 1 for k in taps.shape))
        of_data = None if is_uniform(system) else roughness(Fourier(grid), abs2(transfer))
        return UnknownBoundary(
            grid, system.A.out_shape, half_spectrum(transfer, grid), of_data, **_of_penalty(system, grid)
        )

    def refit(self, system: System) -> "UnknownBoundary":
        return dataclasses.replace(self, **_of_penalty(system, self.grid))

    def at(self, lam: Scalar) -> LinearMap:
        damping = lam * self.symbol + _FLOOR * eps(lam)
        inverse = 1 / (abs2(self.transfer) + damping)
        complement = jnp.fft.irfftn(damping * inverse, self.grid)
        H_over_P = self.transfer * inverse
        bands = [_band(complement, axis, n) for axis, n in enumerate(self.frame) if n < self.grid[axis]]
        fine = None if self.roughness is None else texture(self.roughness + lam * self.diagonal + _FLOOR * eps(lam))

        def apply(r: Vector) -> Vector:
            # x = P^-1 r + P^-1 H' (sum of U K^-1 U' over the bands) H P^-1 r
            R = jnp.fft.rfftn(r, self.grid)
            predicted = jnp.fft.irfftn(H_over_P * R, self.grid)
            beyond_frame = sum((band(predicted) for band in bands), jnp.zeros_like(predicted))
            x = jnp.fft.irfftn(inverse * R + H_over_P.conj() * jnp.fft.rfftn(beyond_frame), self.grid)
            return x[*map(slice, r.shape)] + (0 if fine is None else fine(r))

        return functools.partial(by_parts, apply)


def _of_penalty(system: System, grid: Shape) -> dict[str, Any]:
    """Return the fields of `UnknownBoundary` that depend on M."""
    symbol = system.M.symbol(Fourier(grid))
    assert symbol is not None
    symbol = jnp.abs(jnp.broadcast_to(symbol, grid)).astype(system.unit.dtype)
    return {"symbol": half_spectrum(symbol, grid), "diagonal": penalty_diagonal(system)}


def _band(complement: Vector, axis: int, start: int) -> LinearMap:
    """Return U K^-1 U' for the band from `start` to the end of `axis`. `complement` is the kernel of I - H P^-1 H'."""
    width = complement.shape[axis] - start
    others = complement.shape[:axis] + complement.shape[axis + 1 :]

    def along_band(y: Vector, first: int) -> Vector:
        y = jnp.moveaxis(lax.slice_in_dim(y, first, first + width, axis=axis), axis, 0)
        return jnp.fft.rfftn(y, axes=range(1, y.ndim)) if others else y

    root = jnp.moveaxis(_inverse_root(along_band(complement, 0)), (0, 1), (-2, -1))
    # Both factors are formed here, since XLA would otherwise lay them out anew for every product.
    factors = root.swapaxes(-2, -1), root.conj()

    def apply(y: Vector) -> Vector:
        z = jnp.moveaxis(along_band(y, start), 0, -1)[..., None, :]
        for factor in factors:
            z = jnp.matmul(z, factor, precision="highest")
        z = jnp.moveaxis(z[..., 0, :], -1, 0)
        z = jnp.fft.irfftn(z, others, range(1, y.ndim)) if others else z
        return jnp.pad(jnp.moveaxis(z, 0, axis), [(start * (a == axis), 0) for a in range(y.ndim)])

    return apply


def _inverse_root(column: Complex[Array, "width *batch"]) -> Complex[Array, "width width *batch"]:
    """Return L with L'L = K^-1, for the Hermitian Toeplitz K with this first `column`, by Levinson's recursion."""
    width = len(column)
    variance = column[0].real * (1 + _FLOOR * width * eps(column))

    def extend(carry: tuple[Vector, Vector, Vector], _: Index) -> tuple[tuple[Vector, Vector, Vector], Vector]:
        """Take one step. `late` predicts an entry from those before it, and `early` the first from those after it."""
        late, early, variance = carry
        moved = jnp.concatenate([jnp.zeros_like(late[:1]), late[:-1]])
        reflection = jnp.einsum("j...,j...->...", moved, column, precision="highest") / variance
        reflection = where(abs2(reflection) < 1, reflection, 0)
        new = moved - reflection * early, early - reflection.conj() * moved, variance * (1 - abs2(reflection))
        return new, late / jnp.sqrt(variance)

    first = jnp.zeros_like(column).at[0].set(1)
    return lax.scan(extend, (first, first, safe_divisor(variance)), length=width)[1]
