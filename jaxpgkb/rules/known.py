"""Rules for a user who knows lambda, or the size of the noise.

`Fixed` takes lambda as given. `Discrepancy` and `SecantUpdate` fit the data until the residual is as large as the
noise, and `UPRE` minimises an estimate of the error in A x. Each class gives its reference.
"""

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
_FIXED_STEADY_STEPS = 2
"""With `Fixed`, `Hybrid` stops after this many negligible changes of x in a row. More would be safer, but slower."""
_STEADY_RESIDUAL = 1e-3
"""The secant update counts a residual as steady if one step changes it by at most this share."""
_NEAR_TARGET = 0.05
"""The secant update stops only if the residual is within this share of its target. A steady residual that is further
off means that lambda is still moving."""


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
        steady = jnp.abs(y[problem.steps]) <= eps(y) ** 0.6 * norm(y)  # The newest vector adds almost nothing to x.
        steady_steps = where(steady, memory + 1, 0)
        return steady_steps, self.lam, self.criterion(problem, self.lam), steady_steps >= _FIXED_STEADY_STEPS


class _NoiseRule(Rule):
    """A rule whose target for the residual norm is tau * noise_norm."""

    noise_norm: Scalar
    tau: Scalar

    def __init__(self, noise_norm: Any, tau: Any = 1.001) -> None:
        self.noise_norm = number("noise_norm", noise_norm, zero=True)
        self.tau = setting("tau", tau)

    @property
    def target(self) -> Scalar:
        return self.tau * self.noise_norm

    def valid(self) -> Flag:
        return jnp.isfinite(self.target) & (self.noise_norm >= 0) & (self.tau > 0)


@final
class Discrepancy(_NoiseRule, ParameterRule, StoppingRule):
    """Fit the data down to |Ax - b| = tau * noise_norm, in `Tikhonov` or `SPR`.

    The criterion is |Ax - b| - tau * noise_norm. The rule needs no dof, so it is several times cheaper than `GCV`. It
    oversmooths a little, and fails badly if the noise is understated.

    Args:
        noise_norm: the 2-norm of the whole weighted noise.
        tau: a factor of safety on that norm.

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
    """The memory of `SecantUpdate`: the next lambda, the last residual norm, and how long that has been steady."""

    lam: Scalar
    residual_norm: Scalar
    steady_steps: Scalar


@final
class SecantUpdate(_NoiseRule, HybridRule):
    """For `Hybrid`: move lambda by one secant step a time towards |Ax - b| = tau * noise_norm.

    Lambda starts at 1, as in the paper, if the solver is given `alpha`, and otherwise at the automatic alpha. The rule
    stops when the target is within reach and the residual has changed by at most 0.1% for five steps.

    Args:
        noise_norm: the 2-norm of the whole weighted noise.
        tau: a factor of safety on that norm.

    Reference: S. Gazzola and P. Novati, J. Comput. Appl. Math. 256, 2014.
    """

    def __init__(self, noise_norm: Any, tau: Any = 1.001) -> None:
        super().__init__(noise_norm, tau)

    @property
    def trusts_exhaustion(self) -> bool:
        return False  # Lambda may still be moving when the subspace is exhausted.

    def start(self, lam: Scalar) -> _Secant:
        return _Secant(lam, jnp.zeros_like(lam), jnp.zeros_like(lam))

    def update(self, memory: _Secant, problem: Projected) -> tuple[_Secant, Scalar, Scalar, Flag]:
        lam = memory.lam
        target = self.target / problem.unit
        residual = problem.residual_norm(lam) / problem.unit
        least = problem.least_residual_norm / problem.unit
        # lam *= |(target - least) / (residual - least)|, where `least` is the residual at lam = 0
        ratio = jnp.abs((target - least) / safe_divisor(residual - least))
        steady = jnp.abs(residual - memory.residual_norm) <= _STEADY_RESIDUAL * memory.residual_norm
        steady_steps = where(steady & (least <= target), memory.steady_steps + 1, 0)
        near = jnp.abs(residual - target) <= _NEAR_TARGET * target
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
        noise_std: the standard deviation of one weighted datum.
        key: seeds the random vectors from which a large problem estimates dof. It has a fixed default.
        probes: the number of those vectors. None chooses it automatically.

    Reference: C. L. Mallows, Technometrics 15, 1973.
    """

    noise_std: Scalar
    key: PRNGKeyArray | None
    probes: int | None = eqx.field(static=True)
    order: ClassVar[int] = 2

    def __init__(self, noise_std: Any, key: PRNGKeyArray | None = None, probes: int | None = None) -> None:
        self.probes = None if probes is None else count("probes", probes)
        self.noise_std = number("noise_std", noise_std, zero=True)
        self.key = key

    def valid(self) -> Flag:
        return jnp.isfinite(self.noise_std) & (self.noise_std >= 0)

    def objective(self, curve: Curve, lam: Scalar) -> Scalar:
        variance = (self.noise_std / curve.unit) ** 2
        return (curve.misfit(lam) + variance * (2 * curve.dof(lam) - curve.size)) / curve.size

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return curve.unit * (curve.unit * self.objective(curve, lam))
