"""The tests that Gauss-Newton makes on f itself: a line search, and a check of the Jacobian.

A linearisation at x proposes a goal y. The line search tries x + t (y - x), and accepts it if the objective falls by
a share of the predicted gain, which is Armijo's condition. Otherwise t moves to the minimum of an interpolating
parabola. Once t is small the direction itself is in doubt, and a damped step of Levenberg and Marquardt takes its
place.

The objective is never evaluated. `Objective.change` integrates its gradient along the step, which needs only x and
f(x) at the two ends, and suffers no cancellation.

`jacobian_is_wrong` compares the Jacobian J with finite differences of f, on steps of several lengths.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..curves import gauss_rule
from ..linear.cg import cg
from ..operators.algebra import Identity
from ..operators.base import Operator
from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    T,
    Vector,
    clip,
    dot,
    eps,
    literal,
    pseudorandom,
    safe_divisor,
    safe_norm,
    sqrt,
    when,
    where,
)
from ..problem.fidelity import Fidelity
from ..problem.normalise import normalise
from ..problem.prior import Prior
from ..problem.request import Request

_GAUSS_NODES = 8
"""The Gauss rule along a step has this many nodes. For a quadratic objective, one node is exact and is used."""
_SUFFICIENT_GAIN = 0.1
"""A step must make this share of its predicted gain, which is Armijo's condition."""
_LEAST_FACTOR = 0.1
"""A refused step is multiplied by at least this factor, so that one poor parabola cannot collapse it."""
_GREATEST_FACTOR = 0.5
"""A refused step is multiplied by at most this factor, so that the search makes progress."""
_POOR_FRACTION = _LEAST_FACTOR
"""A step that fails even at this fraction has a poor direction."""
_GROWTH = 3
"""After a step with a poor direction, the next is tried whole, and then at most at this multiple of that fraction."""
_DAMPED_RTOL = 0.01
"""The tolerance of CG for a damped step trades the cost of that step against its accuracy."""
_DAMPED_CG_STEPS = 100
"""CG takes at most this many steps for a damped step, which bounds its cost."""
_SHORTEST_FRACTION = 1e-10
"""The search gives up at this fraction of a step."""
_NOISE_POWER = 0.5
"""A change below eps to this power, times the misfit, is taken for f's own error, as of an iterative solver."""
_NEGLIGIBLE_STEP = 0.1
"""A step is negligible if its root mean square is below this many posterior deviations. The test is that of C. D.
Rodgers, Inverse Methods for Atmospheric Sounding, 2000."""
_FIRST_CHANGE = 1e-2
"""The Jacobian is first tested on a step that changes the data by this share."""
_TEST_SHRINKAGE = 30
"""Each later pair of test steps is this many times shorter, in case f bends too much over the longer steps."""
_TEST_LENGTHS = 7
"""The Jacobian is tested on at most this many lengths of step, each of which costs up to two calls of f."""
_JACOBIAN_RTOL = 0.1
"""A Jacobian may have this relative error, since one from a simulator is often a few percent off."""


class ModelPoint(NamedTuple):
    """A point x, with the model's value there."""

    x: Vector
    value: Vector
    """f(x), or a linearisation's prediction of f(x)."""


def misfit_of_values(request: Request) -> Fidelity:
    """Return the request's misfit as a function of f(x), and not of x."""
    arrays = dataclasses.replace(request.arrays, offset=None)
    return Fidelity.of(Identity(arrays.b.shape), arrays, request.whiten, request.noise)


class Objective(NamedTuple):
    """The objective misfit(f(x)) + lam R(x - centre), whose changes are found from its gradient."""

    fidelity: Fidelity
    penalty: Operator | Prior
    centre: Vector | float
    lam: Scalar
    scale: Scalar | None
    """The scale of the noise, if there is a noise model."""

    @staticmethod
    def of(linear: Request, lam: Vector, goal: ModelPoint) -> "Objective":
        """Return the objective, with the penalty's defaults and the noise's scale that `linear` had at its `goal`."""
        with_one_lambda = linear.with_one_lambda(lam)
        fidelity = misfit_of_values(linear)
        linear, lam = with_one_lambda
        prior = None if linear.M._is_quadratic else normalise(linear, remove_offset=True)[0].prior
        penalty = linear.M.linearize(goal.x) if prior is None else prior.in_users_units()
        centre = 0.0 if linear.arrays.prior_mean is None else linear.arrays.prior_mean
        return Objective(fidelity, penalty, centre, lam, fidelity.fit(goal.value).scale)

    def _penalty_gradient(self, x: Vector) -> Vector:
        return (self.penalty.gradient if isinstance(self.penalty, Prior) else self.penalty.mv)(x - self.centre)

    def norms(self, point: ModelPoint) -> tuple[Scalar, Scalar]:
        """Return the norm of the residual, and sqrt(x'Mx)."""
        penalty = dot(point.x - self.centre, self._penalty_gradient(point.x))
        return safe_norm(self.fidelity.fit(point.value).residual), sqrt(penalty)

    def quadratic_model(self, J: Operator, point: ModelPoint) -> tuple[LinearMap, Vector]:
        """Return G = J'W'WJ + lam M, with all weights frozen, and minus half the gradient."""
        fitted = self.fidelity.fit(point.value, self.scale)
        x = point.x - self.centre
        W = self.fidelity.least_squares(fitted.weights)[0]
        M = self.penalty.model(x) if isinstance(self.penalty, Prior) else self.penalty
        descent = J.rmv(W.rmv(fitted.standardised)) - self.lam * self._penalty_gradient(point.x)
        return lambda v: J.rmv(W.rmv(W.mv(J.mv(v)))) + self.lam * M.mv(v), descent

    def change(self, start: ModelPoint, end: ModelPoint) -> tuple[Scalar, Scalar]:
        """Return the objective's change and the rounding error in it, in multiples of the misfit at the start.

        The change is the integral of the gradient along straight lines in x and in f, so it has none of the
        cancellation of a difference of two values.
        """
        first = self.fidelity.fit(start.value, self.scale)
        unit = safe_divisor(safe_norm(first.standardised))
        dx, df = end.x - start.x, end.value - start.value

        def slope(t: Scalar) -> Scalar:
            # 2 lam dx'M(x) x - 2 df'W'r, where r is the residual times the noise model's squared weights
            fitted = self.fidelity.fit(start.value + t * df, self.scale)
            moved = self.fidelity.A.mv(df) * (1.0 if fitted.weights is None else fitted.weights)
            of_penalty = dot(dx / unit, self.lam * (self._penalty_gradient(start.x + t * dx) / unit))
            return 2 * (of_penalty - dot(moved / unit, fitted.standardised / unit))

        quadratic = isinstance(self.penalty, Operator) and self.fidelity.noise is None
        places, weights = gauss_rule(1 if quadratic else _GAUSS_NODES, unit.dtype)
        size = safe_norm(self.fidelity.A.mv(start.value) * (1.0 if first.weights is None else first.weights))
        return dot(weights, lax.map(slope, jnp.asarray(places))), 2 * eps(unit) * size / unit


class Runner(NamedTuple):
    """The means to run loops. Around a simulator they run in Python, so that its exceptions and Ctrl-C get through."""

    while_loop: Callable[..., Any] = lax.while_loop
    call: Callable[..., Any] = lambda fn, *args: fn(*args)
    """The means to call a function whose first argument is a linear request."""


def python_while_loop(unfinished: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
    """Return what `lax.while_loop` would, by a loop in Python."""
    while unfinished(state):
        state = body(state)
    return state


class Trial(NamedTuple):
    """A point that the line search has tried, and the outcome."""

    point: ModelPoint
    length: Scalar
    """The fraction t of the whole step at which the point lies."""
    accepted: Flag
    next_length: Scalar
    """The fraction to try next."""
    norms: tuple[Scalar, Scalar]
    """The norms of the residual and of the penalty at the point."""
    negligible: Flag
    """Whether the whole step is short beside the error bars."""


def _shortened(linear: Request, lam: Vector, start: ModelPoint, goal: ModelPoint, t: Scalar) -> Vector:
    """Return the x at the fraction t of the way to the `goal`, or after a Levenberg-Marquardt step if t is small.

    Where f has corners, a search along one direction stalls, far above what damped steps reach.
    """
    step = goal.x - start.x

    def damped() -> Vector:
        G, descent = Objective.of(linear, lam, goal).quadratic_model(linear.A, start)
        free = linear.clip(start.x + step) != start.x
        # (G + mu I) d = descent. Along the step, mu = (1 / t - 1) times the curvature would shorten it to t.
        size = safe_divisor(safe_norm(step))
        curvature = dot(step / size, G(step / size))

        def shifted(v: Vector) -> Vector:
            return free * G(v) / curvature + (1 / t - 1) * v

        d, _ = cg(shifted, free * descent / curvature, lambda r: r, _DAMPED_RTOL, _DAMPED_CG_STEPS)
        return where(jnp.isfinite(d), d, t * step)

    return where(t == 1, goal.x, start.x + when(t < _POOR_FRACTION, damped, t * step))


def _checked_trial(
    linear: Request, lam: Vector, start: ModelPoint, goal: ModelPoint, point: ModelPoint, t: Scalar, mixed: Flag
) -> Trial:
    """Return the outcome of trying `point`, at the fraction t of the step.

    `mixed` says that the point came from Anderson's acceleration. If such a point is refused, the whole step is next.
    """
    objective = Objective.of(linear, lam, goal)
    # Three changes are needed: the linearisation's at the goal, the linearisation's at the point, and the true one.
    linearised_point = ModelPoint(point.x, start.value + linear.A.mv(point.x - start.x))
    ends = jax.tree.map(lambda *v: jnp.stack(v), goal, linearised_point, point)
    changes, roundings = lax.map(lambda end: objective.change(start, end), ends)
    predicted, modelled, change = jnp.unstack(changes)
    rounding = roundings[0]
    # Armijo's condition. A damped step leaves the line to the goal, so it is held to its own prediction.
    wanted = _SUFFICIENT_GAIN * where(t < _POOR_FRACTION, jnp.minimum(modelled, 0), t * predicted)
    accepted = jnp.isfinite(change) & (change <= wanted + t * (rounding + eps(t) ** _NOISE_POWER))
    # The next length minimises the parabola that has the slope 2 predicted at 0, and the value `change` at t.
    factor = jnp.nan_to_num(-predicted * t / safe_divisor(change - 2 * predicted * t))
    next_length = where(mixed, 1, t * clip(factor, _LEAST_FACTOR, _GREATEST_FACTOR))
    # dx'G dx / s^2, with s^2 = misfit / m
    squared_length = -predicted * objective.fidelity.size
    m = objective.fidelity.size
    negligible = squared_length < _NEGLIGIBLE_STEP**2 * jnp.minimum(m, start.x.size)
    return Trial(point, t, accepted, next_length, objective.norms(point), negligible)


def at_its_limit(request: Request, trial: Trial) -> Flag:
    """Return whether a simulator has refused a negligible step. Its Jacobian, seldom exact, can then tell no more."""
    return request.simulated & trial.negligible & ~trial.accepted & (trial.next_length < 1)


def line_search(
    run: Runner,
    request: Request,
    linear: Request,
    lam: Vector,
    start: ModelPoint,
    goal: ModelPoint,
    first: Vector,
    last: Scalar,
    wanted: Flag,
) -> Trial:
    """Return the last trial of a search for a point that is better than `start`.

    The search tries x = `first`, and then points on the way to the linearisation's `goal`. `last` is the fraction
    that the step before was cut to. Nothing is tried unless `wanted` is true.
    """

    def attempt(carry: tuple[Trial, Flag]) -> tuple[Trial, Flag]:
        trial, mixed = carry
        t = trial.next_length
        t = where((t < 1) & (last < _POOR_FRACTION), jnp.minimum(t, _GROWTH * last), t)
        x = request.clip(where(mixed, first, run.call(_shortened, linear, lam, start, goal, t)))
        point = ModelPoint(x, request.A.mv(x))
        return run.call(_checked_trial, linear, lam, start, goal, point, t, mixed), jnp.bool_(False)

    def unfinished(carry: tuple[Trial, Flag]) -> Flag:
        trial = carry[0]
        return (
            wanted
            & ~trial.accepted
            & (trial.next_length > max(_SHORTEST_FRACTION, eps(one)))
            & ~at_its_limit(request, trial)
        )

    one = jnp.ones((), start.x.dtype)
    untried = Trial(start, one, jnp.bool_(False), one, (one, one), jnp.bool_(False))
    return run.while_loop(unfinished, attempt, (untried, jnp.any(first != goal.x)))[0]


def _test_direction(linear: Request, at: ModelPoint) -> Vector:
    """Return a step in a direction that the data see well, so that a difference of f is accurate."""
    misfit = misfit_of_values(linear)
    J = misfit.A @ linear.A
    v = J.rmv(pseudorandom(J.out_shape, at.x.dtype))
    v = v / safe_divisor(safe_norm(v))
    size = jnp.maximum(safe_norm(misfit.A.mv(at.value)), safe_norm(misfit.b))
    return v * (_FIRST_CHANGE * size / safe_divisor(safe_norm(J.mv(v))))


def _linearisation_errors(linear: Request, at: ModelPoint, near: ModelPoint) -> Vector:
    """Return the errors of the linearisation at the point `near`, relative to the whole change that it predicts."""
    W = misfit_of_values(linear).A
    predicted = linear.A.mv(near.x - at.x)
    return W.mv(near.value - at.value - predicted) / safe_norm(W.mv(predicted))


class _Check(NamedTuple):
    """The state of the check of a Jacobian: whether it still disagrees, the tests made, and the last test's errors."""

    disagrees: Flag
    made: Index
    errors: Vector


def jacobian_is_wrong(run: Runner, request: Request, linear: Request, at: ModelPoint, wanted: Flag) -> Flag:
    """Return whether no finite difference of f agrees with the Jacobian. A right one usually takes one call of f.

    The steps go one way and then the other. At a corner of f, any slope between the two one-sided slopes passes.
    """

    def attempt(old: _Check) -> _Check:
        back = old.made % 2 == 1
        shrunk = jnp.asarray(_TEST_SHRINKAGE, at.x.dtype) ** (old.made // 2)
        h = run.call(_test_direction, linear, at) / where(back, -shrunk, shrunk)
        # A step that a bound blocks is taken the other way.
        x = request.clip(at.x + where(request.clip(at.x + h) == at.x, -h, h))
        errors = run.call(_linearisation_errors, linear, at, ModelPoint(x, request.A.mv(x)))
        # A wrong slope errs in opposite senses on the two sides, and a corner in the same sense.
        both_sides = back & jnp.any(request.clip(at.x - h) != at.x) & jnp.any(request.clip(at.x + h) != at.x)
        beyond = (errors * old.errors < 0) * jnp.minimum(jnp.abs(errors), jnp.abs(old.errors))
        agrees = safe_norm(where(both_sides, beyond, errors)) < _JACOBIAN_RTOL
        untestable = (old.made == 0) & jnp.all(x == at.x)
        return _Check(~(untestable | agrees), old.made + 1, errors)

    start = _Check(wanted, literal(0), jnp.zeros_like(misfit_of_values(linear).b))
    return run.while_loop(lambda check: check.disagrees & (check.made < 2 * _TEST_LENGTHS), attempt, start).disagrees
