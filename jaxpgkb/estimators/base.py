"""What rules and error bars ask of G = A'A + lam M. A factorisation answers exactly, and an estimator by solves.

Neither holds derivatives: a method takes those from its arguments. T stands for G^-1 A'A.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..plumbing.arrays import Scalar, Vector, White, literal
from ..problem.scaled import System
from ..solution import Code, Outcome

ALL_DIGITS = 0.7
"""The power of eps to which a product with the covariance is solved."""


class Traces(eqx.Module):
    @abc.abstractmethod
    def log_determinant(self, system: System, lam: Scalar) -> tuple[Scalar, Scalar]:
        """log det G, less that of lam M on its range; and the dimension of M's null space."""

    def nullity(self, system: System) -> Scalar:
        return self.log_determinant(system, system.scale)[1]


class Covariance(eqx.Module):
    """G^-1, as that of a Gaussian."""

    @abc.abstractmethod
    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        """G^-1 v, to nearly all digits."""

    @abc.abstractmethod
    def sample(self, system: System, lam: Scalar, white: White) -> Vector: ...

    @abc.abstractmethod
    def diagonals(self, system: System, lam: Scalar, seed: Any) -> tuple[Vector, Vector]:
        """Those of G^-1 and of T."""

    def map_samples(self, system: System, sample: Callable[[Any], Vector], keys: Any) -> Vector:
        return jax.vmap(sample)(keys)  # together, they share the work that depends on lam

    def dof_error(self, dof: Scalar) -> Scalar | float:
        """The standard error of the sum of the diagonal of T."""
        return 0.0

    def covariance_fault(self, system: System, lam: Scalar) -> Outcome:
        """What keeps the samples and the diagonals from being right."""
        return literal(Code.SUCCESS)
