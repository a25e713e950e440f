"""A ladder of lambdas, for a problem that is not quadratic and so has no curve in closed form.

The problem is solved on each rung. The misfits, penalties and dof there make a `Curve`, and the ladder grows until the
rule's choice on that curve lies well inside it.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.diagnosis import mean_correlation
from ..model.problem import Problem
from ..model.system import System, balance
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    dot,
    eps,
    magnitude,
    norm,
    pseudorandom,
    put,
    safe_divisor,
    stop_gradient,
)
from ..rules.base import ParameterRule
from ..spectral.table import Spline, Values
from ..status import Code, Outcome
from .search import search

RUNG = math.log(2.5)
"""The distance between rungs, in log(lam)."""
_FIRST = 0.2
"""The first rung, beside the lambda that balances A and the penalty on noise as large as x."""
_FEWEST_DOF = 0.1
"""The curve interpolates logarithms, and a bound can take dof to zero."""
_NEGLIGIBLE = 0.01
"""A penalty that is below this share of one datum's misfit has no more effect, at either end."""
_EXACT = 0.7
"""The power of eps, beside |b|, at which a residual is that of data with no noise."""

Rung = Float[Array, "4"]
"""The misfit, the penalty, dof, and the correlation between neighbours in the residual."""


def first_lambda(problem: Problem) -> Scalar:
    """Above most answers. The rungs move with it, so it is smooth in the problem, and scales as lambda does."""
    system, dtype = problem.system, problem.system.b.dtype
    if problem.term is None:
        return _FIRST * balance(system.A, system.M, dtype)
    v = pseudorandom(system.A.in_shape, dtype)
    image = system.A.mv(v)
    # The entries of x are about |b| / (|A| sqrt(n)).
    size = safe_divisor(norm(system.b)) * safe_divisor(norm(image)) / safe_divisor(norm(system.A.rmv(image)))
    return _FIRST * balance(system.A, problem.lagged_penalty(size / v.size**0.5 * v), dtype)


def rung_values(problem: Problem, x: Vector, values: Values) -> Rung:
    """The `values` are scaled up as if every datum could show noise."""
    fitted = problem.fidelity.fit(x)
    correlation = mean_correlation(problem, fitted.standardised)
    return jnp.append(values / problem.fidelity.informative(fitted.residual), correlation)


def noise_gain(system: System) -> Scalar:
    v = pseudorandom(system.A.in_shape, system.b.dtype)
    return jnp.minimum(stop_gradient(norm(system.A.mv(v)) / norm(v)) ** 2, 1)


class LadderCurve(Spline):
    correlations: Float[Array, " rungs"]
    noise_gain: Scalar = 0.0  # type: ignore[assignment]
    discretised: bool = eqx.field(static=True, default=False)
    quadratic: bool = eqx.field(static=True, default=True)
    independent: bool = eqx.field(static=True, default=False)

    @staticmethod
    def through(problem: Problem, lowest: Scalar, values: Float[Array, "rungs 4"]) -> "LadderCurve":
        system, noise = problem.system, problem.fidelity.noise
        return LadderCurve(
            unit=system.unit,
            size=system.size,
            low=lowest,
            width=jnp.full_like(lowest, RUNG * (len(values) - 1)),
            logs=Spline.logarithms(system.size, values[:, :3].at[:, 2].max(_FEWEST_DOF)),
            correlations=values[:, 3],
            noise_gain=noise_gain(system),
            discretised=problem.structures[0].discretised and system.A.shape[0] > system.A.shape[1],
            quadratic=problem.term is None,
            independent=noise is not None and noise.independent,
        )

    def correlation(self, lam: Scalar) -> Scalar:
        return self._interpolate(self._place(lam), self.correlations)


class Ladder(NamedTuple):
    """Rung j of `values` has the lambda `first` exp(RUNG (j - middle))."""

    first: Scalar
    values: Float[Array, "rungs 4"]
    low: Index
    high: Index
    """The rungs from `low` to this have been solved."""
    next: Index
    """The one to solve now; -1 for none."""
    lam: Scalar
    code: Outcome
    """The rule's choice."""

    @staticmethod
    def start(first: Scalar, reach: float, lam: Scalar, above: Index) -> "Ladder":
        """It ends at `first` times eps^(+-`reach`), and begins so many rungs `above` lam."""
        half, zero = math.ceil(-reach * math.log(eps(lam)) / RUNG), jnp.int32(0)
        ladder = Ladder(first, jnp.ones((2 * half + 1, 4), lam.dtype), zero, zero, zero, lam, zero)
        j = jnp.clip(jnp.rint(ladder.rung_of(lam)).astype(jnp.int32) + above, 2, 2 * half)
        return ladder._replace(low=j, high=j, next=j)

    def lam_at(self, rung: Scalar | Index | float) -> Scalar:
        return self.first * jnp.exp(RUNG * (jnp.asarray(rung, self.first.dtype) - len(self.values) // 2))

    def rung_of(self, lam: Scalar) -> Scalar:
        return jnp.log(lam / self.first) / RUNG + len(self.values) // 2

    def curve(self, problem: Problem) -> LadderCurve:
        filled = self.values[jnp.clip(jnp.arange(len(self.values)), self.low, self.high)]
        return LadderCurve.through(problem, self.lam_at(0), filled)

    def extended(
        self, problem: Problem, rule: ParameterRule, j: Index, x: Vector, values: Values, margin: float
    ) -> "Ladder":
        """With the solution x on rung j. It is finished once the choice has `margin` rungs on each side."""
        low, high = jnp.minimum(self.low, j), jnp.maximum(self.high, j)
        self = self._replace(values=put(self.values, j, rung_values(problem, x, values)), low=low, high=high)
        curve, highest = self.curve(problem), self.lam_at(high - 0.5)
        lam, code, _ = search(rule, curve, self.lam_at(low + 0.5), highest)
        choice, bottom, top = self.rung_of(lam), self.values[low], self.values[high]

        # With many data left over, an exact fit shows that there is no noise, and that the least lambda is right.
        fitted = bottom[0] <= eps(bottom) ** (2 * _EXACT) * dot(problem.system.b, problem.system.b)
        many_left = ~(jnp.minimum(bottom[2], _count_inside_bounds(problem, x)) > problem.system.size / 2)
        noiseless = fitted & (choice < low + 1) & many_left | (top[0] == 0)
        code = jnp.where(noiseless & (code == Code.FLAT_CRITERION), Code.SUCCESS, code)

        def exhausted(end: Rung, inner: Rung) -> Flag:
            """The penalty is negligible at this end, and falls towards it."""
            return ~(end[1] * problem.system.size > _NEGLIGIBLE * end[0]) & (end[1] <= inner[1])

        # Grow towards the choice; or if the rule has found none, wherever the curve can still change.
        may_fall = (low > 0) & ~fitted & ~exhausted(bottom, self.values[low + 1])
        may_rise = (high < len(self.values) - 1) & ~exhausted(top, self.values[high - 1])
        near_top, near_bottom, no_choice = choice > high - margin, choice < low + margin, code != Code.SUCCESS
        down = (high - low < 2) | (may_fall & (near_bottom | (no_choice & ~(near_top & may_rise))))
        # A criterion that still falls at the top has a rival minimum above, which the rule has yet to see.
        up = may_rise & (near_top | no_choice | (rule.slope(curve, highest) < 0))
        return self._replace(next=jnp.where(down, low - 1, jnp.where(up, high + 1, -1)), lam=lam, code=code)


def _count_inside_bounds(problem: Problem, x: Vector) -> Scalar | float:
    """In an exact fit nothing presses on the bounds, so dof counts the unknowns that lie on them, unlike this."""
    if problem.bounds is None:
        return math.inf
    room = jnp.minimum(x - problem.bounds[0], problem.bounds[1] - x)
    return jnp.sum(room > eps(x) ** 0.5 * magnitude(x))
