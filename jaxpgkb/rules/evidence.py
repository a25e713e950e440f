"""The lambda under which the data are most probable."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..arrays import Scalar, nonzero
from ..limits import count
from ..spectral.curve import Curve
from .base import ParameterRule
from .search import Verdict


class Evidence(ParameterRule):
    """Restricted maximum likelihood, for white noise of variance s^2 and a Gaussian x of precision lam M / s^2.

    The prior is flat on the null space of M, and s is profiled out. `Solution.criterion` is minus the log likelihood
    per datum, with all that depends on A and M, so it is a loss as it stands. `key` and `probes` are as in `GCV`.

    Reference: H. D. Patterson and R. Thompson, Biometrika 58(3), 1971; G. Wahba, Ann. Statist. 13(4), 1985.
    """

    key: PRNGKeyArray | None
    probes: int | None = eqx.field(static=True)
    nullity: Scalar | float = eqx.field(repr=False)
    """The dimension of M's null space. The solver finds it."""
    order: ClassVar[int] = 1
    thoroughness: ClassVar[int] = 4  # as a loss, it has more than one number to decide
    assumes_white: ClassVar[bool] = True

    def __init__(self, key: PRNGKeyArray | None = None, probes: int | None = None) -> None:
        self.key, self.probes, self.nullity = key, None if probes is None else count("probes", probes), 0.0

    def probe_key(self) -> PRNGKeyArray | None:
        return self.key

    def probe_count(self) -> int | None:
        return self.probes

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        """NaN: it takes a log determinant, which no curve holds. Choosing lambda does not."""
        return jnp.full_like(lam, jnp.nan)

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        """It vanishes where the penalty and the misfit give the same variance for each degree of freedom."""
        misfit, penalty = curve.misfit(lam), curve.penalty(lam)
        balance = curve.slack(lam) * penalty - (curve.dof(lam) - self.nullity) * misfit
        return balance / nonzero(misfit + penalty) / (2 * curve.size)

    def verdict(self, curve: Curve, lam: Scalar) -> Verdict:
        return Verdict(None, self.slope(curve, lam))
