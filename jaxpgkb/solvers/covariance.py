"""G^-1 as a covariance, by the means of each kind of `Inverse`: its products, its diagonal, and noise that has it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import lapack
from ..arrays import Scalar, Square, Vector, abs2, combine, constant, eps, nonzero
from ..inverse.banded import ExactBanded
from ..inverse.base import Inverse, dense_pair
from ..inverse.cg import patience
from ..inverse.diagonal import Diagonalised
from ..model.system import System
from ..operators.algebra import Diagonal
from ..operators.roots import White, root
from ..spectral.diagonal import summed_over_colours
from ..spectral.pencil import Pencil
from ..widths import map_in_turns, solves_at_once
from .expansion import in_pencil

_COLOURS = 61
"""The solves for a diagonal. On images they leave an error of about 4% in a deviation, and never over 9%."""
_RTOL, _LOOSEST = 0.03, 3e-3
"""For those solves and for samples: the residual beside the weaker of the two noises, and beside their sum."""


class Covariance(eqx.Module):
    system: System
    lam: Scalar
    inverse: Any
    """Prepared from constants. Derivatives come from `system` and `lam`."""

    @staticmethod
    def of(system: System, lam: Scalar, inverse: Inverse) -> "Covariance":
        kinds: dict[type, Any] = {Pencil: _Dense, Diagonalised: _Transformed, ExactBanded: _Swept}
        return kinds.get(type(inverse), _Iterated)(system, lam, inverse)

    def mv(self, v: Vector, rtol: Scalar | None = None) -> Vector:
        """It is NaN if the solve fails."""
        system, lam = self.system, self.lam
        limits = eps(lam) ** 0.7 if rtol is None else rtol, patience(v), jnp.bool_(True)
        return self.inverse.solve(*constant((system, lam)), lambda x: system.normal(x, lam), v, *limits)[0]

    @abc.abstractmethod
    def diagonals(self, seed: Any) -> tuple[Vector, Vector]:
        """Those of G^-1 and of G^-1 A'A."""

    @abc.abstractmethod
    def draw(self, white: White) -> Vector: ...

    def map(self, fn: Callable[[Any], Vector], keys: Any) -> Vector:
        """Many draws. Together, they share a factorisation."""
        return jax.vmap(fn)(keys)


class _Dense(Covariance):
    def _matrix(self) -> Square:
        Z, _, G = in_pencil(self.inverse, self.system, constant(self.lam), self.lam)
        return combine(Z, lapack.solve(G, Z.conj().T))

    def mv(self, v: Vector, rtol: Scalar | None = None) -> Vector:
        return combine(self._matrix(), v.ravel()).reshape(v.shape)

    def diagonals(self, seed: Any) -> tuple[Vector, Vector]:
        C, A, shape = self._matrix(), dense_pair(self.system)[0], self.system.A.in_shape
        return jnp.diagonal(C).real.reshape(shape), jnp.sum(combine(A, C).conj() * A, 0).real.reshape(shape)

    def draw(self, white: White) -> Vector:
        """By the symmetric square root, which unlike a factor from the pencil is smooth in A and M."""
        U, sizes, _ = lapack.svd(self.inverse.Z / jnp.sqrt(self.inverse.modes.eigenvalues(constant(self.lam))))
        C, e = self._matrix(), white(self.system.A.in_shape)
        change = combine(combine(U.conj().T, C - constant(C)), U) / nonzero(sizes + sizes[:, None])
        return combine(U, combine(jnp.diag(sizes) + change, combine(U.conj().T, e.ravel()))).reshape(e.shape)


class _Transformed(Covariance):
    def _spectra(self) -> tuple[Vector, Vector]:
        moved = Diagonalised(self.system, self.inverse.transform)
        inverse = 1 / nonzero(moved.gram + self.lam * moved.penalty)
        return inverse, inverse * moved.gram

    def diagonals(self, seed: Any) -> tuple[Vector, Vector]:
        return jax.tree.map(self.inverse.transform.diagonal, self._spectra())

    def draw(self, white: White) -> Vector:
        return self.inverse.transform.multiplier(jnp.sqrt(self._spectra()[0]))(white(self.system.A.in_shape))


class _Swept(Covariance):
    def _factors(self, columns: Vector | float = 1.0) -> tuple[ExactBanded, Any]:
        A = self.system.A @ Diagonal(self.system.A.in_shape, columns)
        moved = ExactBanded(dataclasses.replace(self.system, A=A), self.inverse.band)
        return moved, moved.sweep(self.lam, jnp.zeros_like(self.system.b))

    def diagonals(self, seed: Any) -> tuple[Vector, Vector]:
        """The second is half the rate at which log det G grows with the size of each column of A."""
        moved, sweep = self._factors()
        rates = jax.grad(lambda columns: self._factors(columns)[1].log_determinant)(self.system.zeros() + 1)
        return moved.variances(sweep), rates / 2

    def draw(self, white: White) -> Vector:
        moved, sweep = self._factors()
        sides = jax.tree.map(lambda v: jnp.sqrt(v) * white(v.shape), sweep.variances)
        if sweep.border_weights is not None:
            sides = sweep.moved(sides, white(sweep.border_weights.shape))
        return moved.substitute(sweep, sides)


class _Iterated(Covariance):
    """A'e + sqrt(lam) R e' has the covariance G, so its solution has G^-1."""

    def _perturbed(self, white: White) -> tuple[Vector, Vector]:
        A, M = self.system.A, self.system.M
        pull = A.rmv(white(A.out_shape))
        ratio = constant(jnp.sqrt(self.lam * self.system.m_norm))
        rtol = jnp.minimum(_RTOL * jnp.minimum(ratio, 1 / ratio), _LOOSEST)
        return self.mv((pull + jnp.sqrt(self.lam) * root(M, white)).astype(pull.dtype), rtol), pull

    def diagonals(self, seed: Any) -> tuple[Vector, Vector]:
        def product(white: White) -> tuple[Vector, Vector]:
            x, pull = self._perturbed(white)
            return abs2(x), (x * pull.conj()).real

        return summed_over_colours(product, _COLOURS, self.system.b.dtype, seed, solves_at_once(self.system.A.shape))

    def draw(self, white: White) -> Vector:
        return self._perturbed(white)[0]

    def map(self, fn: Callable[[Any], Vector], keys: Any) -> Vector:
        return map_in_turns(fn, keys, solves_at_once(self.system.A.shape))
