"""What a factorisation is."""

import abc
from typing import Any, ClassVar

from ..curves import Curve, Polynomial
from ..estimators.base import ALL_DIGITS, Covariance, Traces
from ..plumbing.arrays import Scalar, Vector, eps
from ..preconditioners.base import Preconditioner
from ..problem.scaled import System
from ..solution import Outcome


class Factorisation(Preconditioner, Traces, Covariance):
    """G^-1 at every lam, and so the whole curve."""

    exact: ClassVar[bool] = True
    name: ClassVar[str]
    """What `Solution.engine` says."""

    @abc.abstractmethod
    def curve(self, system: System) -> tuple[Curve, Outcome]:
        """With what the factors show to be wrong with A and M."""

    @abc.abstractmethod
    def minimiser(self, system: System, curve: Any, lam: Scalar) -> tuple[Vector, tuple[Scalar, Scalar], Outcome]:
        """x; its relative residual and error; and whether G is singular."""

    def dof_series(self, system: System, lam: Scalar, degree: int) -> Polynomial:
        """dof about lam, with its derivatives. The coefficients are trace(T (I - T)^j)."""
        raise NotImplementedError

    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        return self.solve(system, lam, v, eps(lam) ** ALL_DIGITS)
