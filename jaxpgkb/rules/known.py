"""Rules for a user who knows lambda, or the size of the noise."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..curves import Curve
from ..linear.gsvd import Projected
from ..plumbing.arrays import Flag, Index, Scalar, eps, literal, norm, safe_divisor, where
from ..plumbing.limits import count, final, number, setting
from ..solution import Code, Outcome
from .base import HybridRule, Norms, ParameterRule, ProbingRule, Rule, StoppingRule

WINDOW = 5
"""The paper's stopping tests must hold for this many steps in a row."""


@final
class Fixed(ParameterRule, HybridRule):
    """Use a given lambda, in `Tikhonov` or `Hybrid`.

    The criterion is |Ax - b|^2 + lam x'Mx. `Hybrid` stops once x stops changing.

    Args:
        lam: one number, or a vector with one for each of `Penalties`.
    """

    lam: Scalar
    needs_trace: ClassVar[bool] = False
    order: ClassVar[int] = 0
    _takes_several_lambdas: ClassVar[bool] = True

    def __init__(self, lam: Any) -> None:
        several = getattr(lam, "ndim", 0) == 1 or isinstance(lam, list | tuple)
        self.lam = jnp.stack([number("lam", v, zero=True) for v in lam]) if several else number("lam", lam, zero=True)

    def valid(self) -> Flag:
        return jnp.isfinite(self.lam) & (self.lam >= 0)

    @property
    def known(self) -> Scalar:
        return self.lam

    def in_units_of(self, lam: Scalar) -> Self:
        return eqx.tree_at(lambda rule: rule.lam, self, self.lam / lam)

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return curve.unit * (curve.unit * (curve.misfit(lam) + curve.penalty(lam)))

    def choose(self, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome]:
        return self.lam, literal(Code.SUCCESS)

    def start(self, lam: Scalar) -> Scalar:
        return jnp.zeros_like(lam)

    def update(self, memory: Scalar, problem: Projected) -> tuple[Scalar, Scalar, Scalar, Flag]:
        y = problem.y(self.lam)
        steady_steps = where(jnp.abs(y[problem.steps]) <= eps(y) ** 0.6 * norm(y), memory + 1, 0)
        return steady_steps, self.lam, self.criterion(problem, self.lam), steady_steps >= 2


class _NoiseRule(Rule):
    noise_norm: Scalar
    tau: Scalar

    def __init__(self, noise_norm: Any, tau: Any = 1.001) -> None:
        self.noise_norm, self.tau = number("noise_norm", noise_norm, zero=True), setting("tau", tau)

    @property
    def target(self) -> Scalar:
        return self.tau * self.noise_norm

    def valid(self) -> Flag:
        return jnp.isfinite(self.target) & (self.noise_norm >= 0) & (self.tau > 0)


@final
class Discrepancy(_NoiseRule, ParameterRule, StoppingRule):
    """Fit the data down to |Ax - b| = tau * noise_norm, in `Tikhonov` or `SPR`.

    The criterion is the difference of the two. It needs no dof, so it is several times cheaper than `GCV`. It
    oversmooths a little, and fails badly if the noise is understated.

    Args:
        noise_norm: the 2-norm of the whole weighted noise.
        tau: a factor of safety on it.

    Reference: V. A. Morozov, Soviet Math. Dokl. 7, 1966.
    """

    needs_trace: ClassVar[bool] = False
    order: ClassVar[int] = 1
    caution: ClassVar[Code] = Code.NO_ROOT

    def __init__(self, noise_norm: Any, tau: Any = 1.001) -> None:
        super().__init__(noise_norm, tau)

    def score(self, residual_norm: Scalar) -> Scalar:
        return residual_norm - self.target

    def stop(self, residual_norms: Norms, penalty_norms: Norms, step: Index) -> Flag:
        return residual_norms[jnp.maximum(step - 1, 0)] <= self.target

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return self.score(curve.residual_norm(lam))

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        return self.criterion(curve, lam) / curve.unit

    def objective(self, curve: Curve, lam: Scalar) -> Scalar:
        return jnp.abs(self.slope(curve, lam))


class _Secant(NamedTuple):
    lam: Scalar
    residual_norm: Scalar
    steady_steps: Scalar


@final
class SecantUpdate(_NoiseRule, HybridRule):
    """For `Hybrid`: move lambda by one secant step a time towards |Ax - b| = tau * noise_norm.

    It starts at 1, as in the paper, if the solver is given `alpha`; otherwise at the automatic alpha. It stops when the
    target is within reach and the residual has changed by at most 0.1% for five steps.

    Args:
        noise_norm: the 2-norm of the whole weighted noise.
        tau: a factor of safety on it.

    Reference: S. Gazzola and P. Novati, J. Comput. Appl. Math. 256, 2014.
    """

    def __init__(self, noise_norm: Any, tau: Any = 1.001) -> None:
        super().__init__(noise_norm, tau)

    @property
    def trusts_exhaustion(self) -> bool:
        return False  # lambda may still be on its way

    def start(self, lam: Scalar) -> _Secant:
        return _Secant(lam, jnp.zeros_like(lam), jnp.zeros_like(lam))

    def update(self, memory: _Secant, problem: Projected) -> tuple[_Secant, Scalar, Scalar, Flag]:
        lam, target = memory.lam, self.target / problem.unit
        residual, least = (problem.residual_norm(lam) / problem.unit, problem.least_residual_norm / problem.unit)
        # lam *= |(target - least) / (residual - least)|, where `least` is the residual at lam = 0
        ratio = jnp.abs((target - least) / safe_divisor(residual - least))
        steady = jnp.abs(residual - memory.residual_norm) <= 1e-3 * memory.residual_norm
        steady_steps = where(steady & (least <= target), memory.steady_steps + 1, 0)
        # A residual that stays put far from the target has not settled: lambda is still on its way.
        near = jnp.abs(residual - target) <= 0.05 * target
        converged = (steady_steps >= WINDOW) & near
        return (
            _Secant(lam * safe_divisor(ratio), residual, steady_steps),
            lam,
            problem.unit * (residual - target),
            converged,
        )


@final
class UPRE(ProbingRule):
    """Minimise the unbiased estimate of predictive risk, |Ax - b|^2 / m + noise_std^2 (2 dof / m - 1).

    Args:
        noise_std: the deviation of one weighted datum.
        key: seeds the random vectors from which a large problem estimates dof. It has a fixed default.
        probes: their number, if it should not be the automatic one.

    Reference: C. L. Mallows, Technometrics 15, 1973.
    """

    noise_std: Scalar
    key: PRNGKeyArray | None
    probes: int | None = eqx.field(static=True)
    order: ClassVar[int] = 2

    def __init__(self, noise_std: Any, key: PRNGKeyArray | None = None, probes: int | None = None) -> None:
        self.probes = None if probes is None else count("probes", probes)
        self.noise_std, self.key = number("noise_std", noise_std, zero=True), key

    def valid(self) -> Flag:
        return jnp.isfinite(self.noise_std) & (self.noise_std >= 0)

    def objective(self, curve: Curve, lam: Scalar) -> Scalar:
        variance = (self.noise_std / curve.unit) ** 2
        return (curve.misfit(lam) + variance * (2 * curve.dof(lam) - curve.size)) / curve.size

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return curve.unit * (curve.unit * self.objective(curve, lam))
