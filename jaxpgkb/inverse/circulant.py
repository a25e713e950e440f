"""A circulant that dominates G, where A is a convolution and M a stencil.

On a periodic grid that holds x, P = H'H + lam M has all of G's terms, and those that the edges cut off. So P - G is
semidefinite, and a splitting method still converges if it steps by P^-1 in place of G^-1.

Reference: E. K. Ryu, S. Ko and J.-H. Won, SIAM J. Sci. Comput. 42(1), 2020.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..model.system import System
from ..operators.base import Operator
from ..operators.forward.convolution import fast_grid
from ..operators.transforms import Fourier, half_spectrum
from ..plumbing.arrays import LinearMap, Scalar, Shape, Vector, abs2, cast, eps, norm
from .base import Inverse, Stepper


class Circulant(Inverse):
    grid: Shape = eqx.field(static=True)
    transfer: Complex[Array, "*half"] | Scalar
    """H, shifted so that the data lie at the grid's origin."""
    symbol: Float[Array, "*half"]
    """Of M."""

    @staticmethod
    def suits(A: Operator, M: Operator) -> bool:
        periodic, m = Fourier in A.structure().transforms, M.structure()
        return (periodic and Fourier in m.transforms) or (
            m.stencil and (periodic or A._unknown_boundary_taps() is not None)
        )

    @staticmethod
    def of(system: System) -> "Circulant":
        A, taps = system.A, system.A._unknown_boundary_taps()
        if taps is None:
            grid, transfer = A.in_shape, A.eigenvalues(Fourier(A.in_shape))
        else:
            grid = fast_grid(A.in_shape)
            transfer = Fourier(grid).response(cast(taps, system.b.dtype), tuple(k - 1 for k in taps.shape))
        return Circulant(grid, half_spectrum(cast(transfer, system.b.dtype), grid), system.unit).refit(system)

    def refit(self, system: System) -> "Circulant":
        symbol = jnp.abs(jnp.asarray(system.M.symbol(Fourier(self.grid)))).astype(system.unit.dtype)
        return dataclasses.replace(self, symbol=half_spectrum(symbol, self.grid))

    def _eigenvalues(self, lam: Scalar) -> Float[Array, "*half"]:
        return abs2(self.transfer) + lam * self.symbol + eps(lam) ** 2

    def _window(self, spectrum: Complex[Array, "*half"], shape: Shape) -> Vector:
        return jnp.fft.irfftn(spectrum, self.grid)[*map(slice, shape)]

    def at(self, lam: Scalar) -> LinearMap:
        return lambda r: self._window(jnp.fft.rfftn(r, self.grid) / self._eigenvalues(lam), r.shape)

    def stepper(self, system: System, lam: Scalar) -> Stepper:
        """Four transforms, or two if A is a number."""
        inverse, H = 1 / self._eigenvalues(lam), self.transfer

        def step(y: Vector, r: Vector) -> tuple[Vector, Vector, Scalar]:
            # dx = P^-1 (H'y + r), and its image H dx
            if H.ndim == 0:
                dx = self._window(inverse * jnp.fft.rfftn(H * y + r, self.grid), r.shape)
                return dx, H * dx, norm(H * dx)
            spectrum = inverse * (H.conj() * jnp.fft.rfftn(y, self.grid) + jnp.fft.rfftn(r, self.grid))
            image = self._window(H * spectrum, self.grid)
            return self._window(spectrum, r.shape), image[*map(slice, y.shape)], norm(image)

        return step
