"""Limited-memory BFGS at a given lambda, for a penalty that is known only by its value and gradient.

The first inverse Hessian is a preconditioner for A'A + lam M, where M is a stand-in for the penalty. Variables that
press against their bounds are held, and the path is clipped.

Reference: J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006, section 7.2.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Vector,
    clip,
    dot,
    entry,
    eps,
    literal,
    norm,
    pseudorandom,
    put,
    when,
    where,
)
from ..problem.scaled import ScaledProblem
from ..solution import Code, Outcome, flag, worst
from .base import Budget, Iterate
from .first_order import FirstOrder, FirstOrderPoint, FirstOrderState

_LBFGS_DEPTH = 3
"""The steps that it remembers. Each takes two vectors, and more of them save few evaluations."""
_SUFFICIENT = 1e-4
"""The share of its predicted gain that a step must make: Armijo's condition."""
_SHORTENING, _MOST_TRIES = (0.1, 0.5), 20
"""The range of the factor by which a step is shortened, and how often."""
_LENGTHENING = 2
"""The factor on the next step, after one along which the objective did not curve upwards."""
_VALUE_ROUNDING = 30
"""The error of the penalty's value, in multiples of eps times that value."""
_UNBALANCED = 0.1
"""At a minimiser the gradients of the misfit and of R cancel. A share this large that is left calls for a look at R."""
_SHORT_STEP, _LONG_STEP = 1e-3, 1e-2
"""Two steps along white noise, beside the spread of x. The first is about as long as the tolerance."""
_CORNER = 0.5
"""The gradient of a smooth R answers the short step with a tenth of its answer to the long one. At a corner it jumps,
and the answers are alike."""
_FAR = 3
"""An x that is this many times the first estimate away from it has been magnified, or pushed there by R."""


class _Pairs(NamedTuple):
    """The last few changes in x and in the gradient. Pair k is in row k modulo their number."""

    s: Float[Array, "depth *n"]
    y: Float[Array, "depth *n"]
    rho: Float[Array, " depth"]
    """1 / s'y; or 0, to leave a pair out."""
    gamma: Scalar
    """The factor on the preconditioner."""
    made: Index

    def direction(self, descent: Vector, precondition: LinearMap) -> Vector:
        """The inverse Hessian times `descent`, by the two loops of Algorithm 7.4."""

        def backward(q: Vector, i: Index) -> tuple[Vector, Scalar]:
            # alpha = rho s'q;  q -= alpha y
            alpha = entry(self.rho, i) * dot(entry(self.s, i), q)
            return q - alpha * entry(self.y, i), alpha

        def forward(r: Vector, pair: tuple[Index, Scalar]) -> tuple[Vector, None]:
            # r += (alpha - rho y'r) s
            i, alpha = pair
            return r + (alpha - entry(self.rho, i) * dot(entry(self.y, i), r)) * entry(self.s, i), None

        oldest_first = (self.made + literal(range(_LBFGS_DEPTH))) % _LBFGS_DEPTH
        q, alphas = lax.scan(backward, descent, oldest_first, reverse=True)
        return lax.scan(forward, self.gamma * precondition(q), (oldest_first, alphas))[0]

    def after(self, s: Vector, y: Vector, precondition: LinearMap) -> "_Pairs":
        curvature, i = dot(s, y), self.made % _LBFGS_DEPTH
        convex = curvature > 0
        # gamma = s'y / y'P y
        gamma = where(convex, curvature / dot(y, precondition(y)), _LENGTHENING * self.gamma)
        rho = put(self.rho, i, where(convex, 1 / curvature, 0))
        return _Pairs(put(self.s, i, s), put(self.y, i, y), rho, gamma, self.made + 1)


class LBFGS(FirstOrder):
    budgeted: bool = eqx.field(static=True, default=False)
    engine: ClassVar[str] = "lbfgs"

    def within(self, steps: int) -> "LBFGS":
        return dataclasses.replace(self, budgeted=True)

    def _no_past(self, x: Vector) -> _Pairs:
        rows = jnp.zeros((_LBFGS_DEPTH, *x.shape), x.dtype)
        return _Pairs(rows, rows, jnp.zeros(_LBFGS_DEPTH, x.dtype), jnp.ones((), x.dtype), literal(0))

    def step(
        self, problem: ScaledProblem, lam: Scalar, old: Iterate, state: FirstOrderState
    ) -> tuple[Iterate, FirstOrderState]:
        here, restrict, precondition = state.here, state.here.restriction(problem), state.preconditioner.at(lam)
        direction = restrict(state.past.direction(restrict(here.descent), precondition))
        there, found = _line_search(problem, lam, here, direction)
        pairs = state.past.after(there.x - here.x, restrict(here.descent - there.descent), precondition)
        # If no step helps, try once more with the preconditioner alone.
        stalled = ~found & ~jnp.any(state.past.rho != 0)
        pairs = pairs._replace(rho=pairs.rho * found, gamma=where(found, pairs.gamma, 1))
        new, progress = self._judged(problem, old, there, direction, state.progress, stalled)
        return new, FirstOrderState(there, state.preconditioner, progress, pairs)

    def checked(
        self, problem: ScaledProblem, lam: Scalar, last: Iterate, state: FirstOrderState, budget: Budget
    ) -> Iterate:
        """The steps also come to rest at a corner of R, and far out where an R of the wrong sign meets the misfit."""
        if self.budgeted:
            return last
        here, estimate = state.here, problem.first_estimate
        unbalanced = norm(here.restriction(problem)(here.descent)) > _UNBALANCED * lam * norm(here.gradient)
        far = norm(here.x - estimate) > _FAR * norm(estimate)
        final = problem.valid & last.converged & ~jnp.logical_or(budget.loose, budget.is_perturbed)

        def examine() -> Outcome:
            short, long = _responses(problem, here)
            corner = unbalanced & (norm(short) > _CORNER * norm(long))
            concave = far & (dot(pseudorandom(long.shape, long.dtype), long) < 0)
            return worst(flag(corner, Code.NOT_SMOOTH), flag(concave, Code.DIVERGED))

        fault = when(final & (unbalanced | far), examine, literal(Code.SUCCESS))
        return last._replace(code=worst(last.code, fault))


def _responses(problem: ScaledProblem, here: FirstOrderPoint) -> tuple[Vector, ...]:
    """The changes in the gradient of R, for a short and a long step along white noise."""
    prior = problem.prior
    assert prior is not None and prior.spread is not None
    noise = prior.spread / prior.unit * pseudorandom(here.x.shape, here.x.dtype)
    lengths = literal([_SHORT_STEP, _LONG_STEP], here.x.dtype)
    return jnp.unstack(lax.map(lambda t: prior.gradient(here.x + t * noise) - here.gradient, lengths))


def _line_search(
    problem: ScaledProblem, lam: Scalar, here: FirstOrderPoint, direction: Vector
) -> tuple[FirstOrderPoint, Flag]:
    """A point on the clipped path that is better than `here`, and whether there is one. If not, it is `here`."""

    def attempt(carry: tuple[FirstOrderPoint, Flag, Scalar, Index]) -> tuple[FirstOrderPoint, Flag, Scalar, Index]:
        t, tries = carry[2] * (carry[3] < _MOST_TRIES - 1), carry[3]  # the last try returns to `here`
        there = FirstOrderPoint.at(problem, lam, problem.clip(here.x + where(t > 0, t * direction, 0)))
        fall, change = 2 * dot(here.descent, there.x - here.x), _change(lam, here, there)
        # The minimum of the parabola that has the slope -fall at 0, and the value `change` at 1
        factor = clip(jnp.nan_to_num(fall / (2 * (change + fall))), *_SHORTENING)
        return there, (fall > 0) & (change <= -_SUFFICIENT * fall), t * factor, tries + 1

    start = here, literal(False), jnp.ones_like(lam), literal(0)
    return lax.while_loop(lambda carry: ~carry[1] & (carry[3] < _MOST_TRIES), attempt, start)[:2]


def _change(lam: Scalar, here: FirstOrderPoint, there: FirstOrderPoint) -> Scalar:
    """That of the objective, by the trapezoid rule. The penalty's values correct it, where they have the digits."""
    s = there.x - here.x
    whole, of_penalty = -dot(s, here.descent + there.descent), lam * dot(s, here.gradient + there.gradient)
    exact, rounding = lam * (there.value - here.value), lam * _VALUE_ROUNDING * eps(lam) * jnp.abs(here.value)
    return whole + (clip(of_penalty, exact - rounding, exact + rounding) - of_penalty)
