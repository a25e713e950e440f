"""The rule that chooses the lambda under which the data are most probable.

With Gaussian noise and a Gaussian prior, x can be integrated out of the likelihood. What remains depends on the least
objective phi = |Ax - b|^2 + lam x'Mx, on the determinant of G = A'A + lam M, and on the dimension p of M's null space.
Its slope in log(lam) needs only dof and p, so the search for lambda computes no determinant. `Evidence` gives the
references.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..curves import Curve
from ..plumbing.arrays import Scalar, safe_divisor
from ..plumbing.limits import count, final
from .base import ProbingRule, ScoreAndSlope


@final
class Evidence(ProbingRule):
    """Restricted maximum likelihood, for white noise of variance s^2 and a Gaussian x of precision lam M / s^2.

    The prior is flat on the null space of M, and s is profiled out. `Solution.criterion` is minus the log likelihood
    per datum, with all that depends on A and M, so it is a loss as it stands. It undersmooths an x that is much
    smoother than M expects.

    Args:
        key: seeds the random vectors from which a large problem estimates dof. It has a fixed default.
        probes: the number of those vectors. None chooses it automatically.

    Reference: H. D. Patterson and R. Thompson, Biometrika 58(3), 1971; G. Wahba, Ann. Statist. 13(4), 1985.
    """

    key: PRNGKeyArray | None
    probes: int | None = eqx.field(static=True)
    nullity: Scalar | float = eqx.field(repr=False)
    """The solver fills in this dimension of M's null space, which the choice of lambda needs in place of a
    determinant."""
    order: ClassVar[int] = 1
    thoroughness: ClassVar[int] = 4  # As a loss, the evidence has to decide more numbers than lambda alone.
    _is_likelihood: ClassVar[bool] = True
    _takes_several_lambdas: ClassVar[bool] = True

    def __init__(self, key: PRNGKeyArray | None = None, probes: int | None = None) -> None:
        self.key = key
        self.probes = None if probes is None else count("probes", probes)
        self.nullity = 0.0

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        # ((m - p) (1 + log(2 pi phi / (m - p))) + log det G - log det(lam M)) / 2m, with phi the least objective
        log_determinant, p, data, parts = curve.normalisation(lam)
        phi = curve.misfit(lam) + curve.penalty(lam)
        contrasts = curve.size - p
        log_variance = jnp.log(safe_divisor(phi) / safe_divisor(contrasts) / parts) + 2 * jnp.log(curve.unit)
        return parts * (contrasts * (1 + math.log(2 * math.pi) + log_variance) + log_determinant) / (2 * data)

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        """Return the slope, which vanishes where the penalty and the misfit give the same estimate of the variance."""
        misfit, penalty = curve.misfit(lam), curve.penalty(lam)
        # penalty / (dof - p) = misfit / (m - dof)
        excess = curve.residual_dof(lam) * penalty - (curve.dof(lam) - self.nullity) * misfit
        return excess / safe_divisor(misfit + penalty) / (2 * curve.size)

    def score_and_slope(self, curve: Curve, lam: Scalar) -> ScoreAndSlope:
        return ScoreAndSlope(None, self.slope(curve, lam))
