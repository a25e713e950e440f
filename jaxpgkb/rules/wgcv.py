"""Weighted generalised cross-validation (WGCV) of the projected problem, for the paper's Algorithm 4.

After k steps the projected problem has only k + 1 data, and ordinary GCV on it tends to choose too large a lambda. WGCV
puts a weight omega on dof, and minimises misfit / (k + 1 - omega dof)^2. The adaptive omega is the running mean of the
weights, each at most 1, that make this function stationary at the least squared generalised singular value.

The search for lambda is not differentiated. Lambda gets its derivative afterwards, as a root of the slope, or as an end
of the range if the minimum lies there.

Reference: J. Chung, J. G. Nagy and D. P. O'Leary, Electron. Trans. Numer. Anal. 28, 2008.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..curves import Curve, log_derivative
from ..linear.gsvd import GSVD, Projected
from ..plumbing.arrays import Flag, Scalar, eps, safe_divisor, stop_gradient, where
from ..plumbing.limits import final, number
from ..solution import Code
from .base import HybridRule, ScoreAndSlope, minimise
from .gcv import GCV
from .known import WINDOW

_STEADY_CHANGE = 1e-6
"""The stopping test counts the GCV value as steady if one step changes it by less than this share of its value at
step 2. A smaller share takes more steps."""


class _WGCVMemory(NamedTuple):
    """What `WGCV` carries from one step to the next."""

    omega_sum: Scalar
    reference: Scalar
    """The stopping test measures changes against this unweighted GCV value of step 2."""
    value: Scalar
    """The latest step had this unweighted GCV value."""
    steady_steps: Scalar


def _wgcv(curve: Curve, omega: Any, lam: Scalar) -> Scalar:
    """Return the WGCV function, misfit / (size - omega dof)^2."""
    return curve.misfit(lam) / (curve.size - omega * curve.dof(lam)) ** 2


@final
class WGCV(HybridRule):
    """For `Hybrid`: minimise |By - beta e_1|^2 / (k + 1 - omega dof)^2 on the projected problem, at each step k.

    The rule stops when the unweighted value has changed, for five steps, by less than 1e-6 of its value at step 2. As k
    nears m the WGCV function lets lambda collapse, so the adaptive rule never goes below the lambda that `GCV()` would
    choose on the same subspace. WGCV oversmooths images.

    Args:
        omega: the weight. None adapts it, and 1 is unweighted projected GCV.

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

    def start(self, lam: Scalar) -> _WGCVMemory:
        return _WGCVMemory(*4 * [jnp.zeros_like(lam)])

    def update(self, memory: _WGCVMemory, problem: Projected) -> tuple[_WGCVMemory, Scalar, Scalar, Flag]:
        k = problem.steps
        gsvd = problem.gsvd()
        spectrum = problem.spectrum(gsvd)
        low, high = gsvd.modes.extremes()

        omega, omega_sum = self.omega, memory.omega_sum
        if omega is None:
            omega_sum += jnp.minimum(_stationary_weight(problem, problem.with_derivative(gsvd, low)), 1)
            omega = omega_sum / k

        def slope(curve: Curve, omega: Scalar, lam: Scalar) -> Scalar:
            return log_derivative(lambda lam: _wgcv(curve, omega, lam), lam)

        frozen_omega = stop_gradient(omega)
        lam, inside = minimise(
            lambda lam: ScoreAndSlope(_wgcv(spectrum, frozen_omega, lam), slope(spectrum, frozen_omega, lam)),
            spectrum,
            low,
            high,
        )
        root = _as_root(
            lam, slope(problem, omega, lam), log_derivative(lambda v: slope(spectrum, frozen_omega, v), lam)
        )
        lam = where(inside, root, problem.with_derivative(gsvd, lam))
        if self.omega is None:
            lam = jnp.maximum(lam, _whole_gcv(problem, gsvd))

        value = _wgcv(spectrum, 1, stop_gradient(lam))
        reference = where(k <= 2, value, memory.reference)
        steady_steps = where(jnp.abs(value - memory.value) < _STEADY_CHANGE * reference, memory.steady_steps + 1, 0)
        criterion = problem.unit * (problem.unit * _wgcv(problem, omega, lam))
        return (_WGCVMemory(omega_sum, reference, value, steady_steps), lam, criterion, steady_steps >= WINDOW)


def _as_root(lam: Scalar, slope: Scalar, rate: Scalar) -> Scalar:
    """Return `lam` with the derivative of a root of `slope`, by a Newton step of length zero.

    `rate` is the derivative of the slope in log(lam).
    """
    return lam * jnp.exp((stop_gradient(slope) - slope) / safe_divisor(rate))


def _whole_gcv(problem: Projected, gsvd: GSVD) -> Scalar:
    """Return the lambda that `GCV()` chooses on the subspace, when it counts all m data."""
    rule = GCV()
    whole = dataclasses.replace(problem, size=problem.data_count)
    spectrum = whole.spectrum(gsvd)
    lam, code = rule.choose(spectrum, *gsvd.modes.extremes())
    root = _as_root(lam, rule.slope(whole, lam), log_derivative(lambda v: rule.slope(spectrum, v), lam))
    lam_with_derivative = where(code == Code.SUCCESS, root, problem.with_derivative(gsvd, lam))
    # Far above alpha, the rounding error in K would count for more than the data.
    return jnp.minimum(lam_with_derivative, problem.alpha / eps(lam) ** 0.25)


def _stationary_weight(curve: Curve, lam: Scalar) -> Scalar:
    """Return the omega for which the WGCV function is stationary at `lam`."""
    # misfit' (k + 1 - omega dof) + 2 omega misfit dof' = 0
    growth, dof_slope = log_derivative(curve.misfit, lam), log_derivative(curve.dof, lam)
    return curve.size * growth / safe_divisor(growth * curve.dof(lam) - 2 * curve.misfit(lam) * dof_slope)
