"""Generalised cross-validation, of the whole problem and of the projected one."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..arrays import Flag, Scalar, constant, nonzero, sqrt
from ..krylov.curve import Curve, log_derivative
from ..krylov.projected import Projected
from ..limits import number
from .base import HybridRule, ParameterRule
from .known import WINDOW
from .search import minimise


class GCV(ParameterRule):
    """Minimise m |Ax - b|^2 / (m - dof)^2, times a guard against its rare collapse to a tiny lambda.

    The guard is (1 + guard sqrt(50 dof / (50 + dof)) / m) (1 + (guard / (8 (m - dof)))^2)^2. Its first factor
    makes each degree of freedom dearer while there are few; its second shuns fits that leave almost no data to
    judge by. Neither moves lambda in an image, and `guard=0` is textbook GCV. `key` seeds the estimate of dof.

    Reference: G. H. Golub, M. Heath and G. Wahba, Technometrics 21(2), 1979.
    """

    guard: Scalar | float
    key: PRNGKeyArray | None
    order: ClassVar[int] = 2

    def __init__(self, guard: Any = 40.0, key: PRNGKeyArray | None = None) -> None:
        # A plain number stays one, so that the default solver can be built without starting JAX.
        plain = isinstance(guard, int | float) and 0 <= guard < float("inf")
        self.guard, self.key = float(guard) if plain else number("guard", guard, zero=True), key

    def valid(self) -> Flag:
        return jnp.isfinite(self.guard) & (self.guard >= 0)

    def probe_key(self) -> PRNGKeyArray | None:
        return self.key

    def objective(self, curve: Curve, lam: Scalar) -> Scalar:
        m, dof, slack = curve.size, curve.dof(lam), nonzero(curve.slack(lam))
        guard = (1 + self.guard * sqrt(50 * dof / (50 + dof)) / m) * (1 + (self.guard / (8 * slack)) ** 2) ** 2
        return m * (curve.misfit(lam) / slack / slack) * guard

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return curve.unit * (curve.unit * self.objective(curve, lam))


class _Weighted(NamedTuple):
    omega_sum: Scalar
    reference: Scalar
    value: Scalar
    calm: Scalar


def _wgcv(curve: Curve, omega: Any, lam: Scalar) -> Scalar:
    return curve.misfit(lam) / (curve.size - omega * curve.dof(lam)) ** 2


class WGCV(HybridRule):
    """Minimise |By - beta e_1|^2 / (k + 1 - omega dof)^2 on the projected problem, at each step k.

    `omega=None` adapts the weight, and 1 is plain projected GCV. It stops when the unweighted value has
    changed, for five steps, by less than 1e-6 of its value at step 2.

    Reference: J. Chung, J. G. Nagy and D. P. O'Leary, Electron. Trans. Numer. Anal. 28, 2008.
    """

    omega: Scalar | None

    def __init__(self, omega: Any = None) -> None:
        self.omega = None if omega is None else number("omega", omega)

    def valid(self) -> Any:
        return self.omega is None or jnp.isfinite(self.omega) & (self.omega > 0)

    def start(self, lam: Scalar) -> _Weighted:
        return _Weighted(*4 * [jnp.zeros_like(lam)])

    def update(self, memory: _Weighted, problem: Projected) -> tuple[_Weighted, Scalar, Scalar, Flag]:
        spectrum, k = problem.spectrum(), problem.steps
        pencil = spectrum.fit.pencil
        low, high = pencil.extremes()

        omega, omega_sum = self.omega, memory.omega_sum
        if omega is None:
            omega_sum += jnp.minimum(_stationary_weight(problem, problem.follow(pencil, low)), 1)
            omega = omega_sum / k

        def slope(curve: Curve, omega: Scalar, lam: Scalar) -> Scalar:
            return log_derivative(lambda lam: _wgcv(curve, omega, lam), lam)

        held = constant(omega)
        lam, inside = minimise(lambda lam: (_wgcv(spectrum, held, lam), slope(spectrum, held, lam)), low, high)
        # A Newton step of length zero gives lambda the derivative of a root of the slope.
        condition, rate = slope(problem, omega, lam), log_derivative(lambda v: slope(spectrum, held, v), lam)
        step = (condition - constant(condition)) / jnp.where(inside, nonzero(rate), 1)
        lam = jnp.where(inside, lam * jnp.exp(-step), problem.follow(pencil, lam))

        value = _wgcv(spectrum, 1, constant(lam))
        reference = jnp.where(k <= 2, value, memory.reference)
        calm = jnp.where(jnp.abs(value - memory.value) < 1e-6 * reference, memory.calm + 1, 0)
        criterion = problem.unit * (problem.unit * _wgcv(problem, omega, lam))
        return (_Weighted(omega_sum, reference, value, calm), lam, criterion, calm >= WINDOW)


def _stationary_weight(curve: Curve, lam: Scalar) -> Scalar:
    """The omega for which the WGCV function is stationary at `lam`."""
    growth, loss = log_derivative(curve.misfit, lam), log_derivative(curve.dof, lam)
    return curve.size * growth / nonzero(growth * curve.dof(lam) - 2 * curve.misfit(lam) * loss)
