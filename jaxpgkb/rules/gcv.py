"""Generalised cross-validation, of the whole problem and of the projected one."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..arrays import Flag, Scalar, constant, eps, nonzero, sqrt
from ..krylov.projected import Projected
from ..limits import number
from ..spectral.curve import Curve, log_derivative
from ..spectral.pencil import Pencil
from ..status import Code, Outcome, flag
from .base import HybridRule, ParameterRule
from .known import WINDOW
from .search import minimise


class GCV(ParameterRule):
    """Minimise m |Ax - b|^2 / (m - dof)^2, times a guard against its rare collapse to a tiny lambda.

    The guard is (1 + guard sqrt(50 dof / (50 + dof)) / m) (1 + (guard / (8 (m - dof)))^2)^2. Its first factor
    makes each degree of freedom dearer while there are few; its second shuns fits that leave almost no data to
    judge by. Rival minima are ranked by their values times lam^(-guard / 20 m). None of this moves lambda in an
    image, and `guard=0` is textbook GCV. `key` seeds the estimate of dof.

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

    def lean(self, curve: Curve) -> Scalar:
        return self.guard / (20 * curve.size)

    def review(self, curve: Curve, lam: Scalar, low: Scalar) -> Outcome:
        # If no closer fit scores worse without the guard, then the guard alone has called the residual noise.
        lams = lam * jnp.exp(jnp.linspace(0, 1, 129, dtype=lam.dtype) * (jnp.log(low) - jnp.log(lam)))
        plain = jax.vmap(lambda v: GCV(guard=0).objective(curve, v))(lams)
        unopposed = jnp.nanmax(plain) <= plain[0] * (1 + 100 * eps(lam))
        matters = curve.misfit(lam) > 1e-4 * curve.misfit(lam / eps(lam) ** 0.5)  # over 1% of what there is to fit
        return flag(unopposed & matters, Code.TOO_FEW_DATA)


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

    As k nears m that function lets lambda collapse, so the adaptive rule never goes below the lambda that
    `GCV()` would choose on the same subspace.

    Reference: J. Chung, J. G. Nagy and D. P. O'Leary, Electron. Trans. Numer. Anal. 28, 2008.
    """

    omega: Scalar | None

    def __init__(self, omega: Any = None) -> None:
        self.omega = None if omega is None else number("omega", omega)

    def valid(self) -> Any:
        return self.omega is None or jnp.isfinite(self.omega) & (self.omega > 0)

    @property
    def trusts_exhaustion(self) -> bool:
        return self.omega is None

    def start(self, lam: Scalar) -> _Weighted:
        return _Weighted(*4 * [jnp.zeros_like(lam)])

    def update(self, memory: _Weighted, problem: Projected) -> tuple[_Weighted, Scalar, Scalar, Flag]:
        pencil, k = problem.pencil(), problem.steps
        spectrum, (low, high) = problem.spectrum(pencil), pencil.modes.extremes()

        omega, omega_sum = self.omega, memory.omega_sum
        if omega is None:
            omega_sum += jnp.minimum(_stationary_weight(problem, problem.follow(pencil, low)), 1)
            omega = omega_sum / k

        def slope(curve: Curve, omega: Scalar, lam: Scalar) -> Scalar:
            return log_derivative(lambda lam: _wgcv(curve, omega, lam), lam)

        held = constant(omega)
        lam, inside = minimise(lambda lam: (_wgcv(spectrum, held, lam), slope(spectrum, held, lam)), low, high)
        root = _as_root(lam, slope(problem, omega, lam), log_derivative(lambda v: slope(spectrum, held, v), lam))
        lam = jnp.where(inside, root, problem.follow(pencil, lam))
        if self.omega is None:
            lam = jnp.maximum(lam, _whole_gcv(problem, pencil))

        value = _wgcv(spectrum, 1, constant(lam))
        reference = jnp.where(k <= 2, value, memory.reference)
        calm = jnp.where(jnp.abs(value - memory.value) < 1e-6 * reference, memory.calm + 1, 0)
        criterion = problem.unit * (problem.unit * _wgcv(problem, omega, lam))
        return (_Weighted(omega_sum, reference, value, calm), lam, criterion, calm >= WINDOW)


def _as_root(lam: Scalar, slope: Scalar, rate: Scalar) -> Scalar:
    """`lam` with the derivative of a root of `slope`: a Newton step of length zero. `rate` is per log(lam)."""
    return lam * jnp.exp((constant(slope) - slope) / nonzero(rate))


def _whole_gcv(problem: Projected, pencil: Pencil) -> Scalar:
    """The lambda that `GCV()` chooses on the subspace, when it counts all the data."""
    rule, whole = GCV(), dataclasses.replace(problem, size=problem.data_count)
    spectrum = whole.spectrum(pencil)
    lam, code = rule.choose(spectrum, *pencil.modes.extremes())
    root = _as_root(lam, rule.slope(whole, lam), log_derivative(lambda v: rule.slope(spectrum, v), lam))
    # Far above alpha, the rounding error in K would count for more than the data.
    return jnp.minimum(
        jnp.where(code == Code.SUCCESS, root, problem.follow(pencil, lam)), problem.alpha / eps(lam) ** 0.25
    )


def _stationary_weight(curve: Curve, lam: Scalar) -> Scalar:
    """The omega for which the WGCV function is stationary at `lam`."""
    growth, loss = log_derivative(curve.misfit, lam), log_derivative(curve.dof, lam)
    return curve.size * growth / nonzero(growth * curve.dof(lam) - 2 * curve.misfit(lam) * loss)
