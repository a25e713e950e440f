"""The objective of a non-linear problem, from x and f(x) alone.

What Gauss-Newton asks of f itself: how far a step holds, and whether the Jacobian is f's.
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

_NODES = 8
"""Of a Gauss rule along a step. For a quadratic objective, one is exact."""


class ModelPoint(NamedTuple):
    x: Vector
    value: Vector
    """f(x)."""


def misfit_of_values(request: Request) -> Fidelity:
    """The request's misfit, with f(x) in the place of x."""
    arrays = dataclasses.replace(request.arrays, offset=None)
    return Fidelity.of(Identity(arrays.b.shape), arrays, request.whiten, request.noise)


class Objective(NamedTuple):
    """misfit(f(x)) + lam R(x - centre). Penalties and noise models know their gradients, so it knows its changes."""

    fidelity: Fidelity
    penalty: Operator | Prior
    centre: Vector | float
    lam: Scalar
    scale: Scalar | None
    """The noise model's."""

    @staticmethod
    def of(linear: Request, lam: Vector, goal: ModelPoint) -> "Objective":
        """With the defaults of the penalty and the scale of the noise that this linearisation had at its `goal`."""
        (linear, lam), fidelity = linear.with_one_lambda(lam), misfit_of_values(linear)
        prior = None if linear.M._is_quadratic else normalise(linear, remove_offset=True)[0].prior
        penalty = linear.M.linearize(goal.x) if prior is None else prior.in_users_units()
        centre = 0.0 if linear.arrays.prior_mean is None else linear.arrays.prior_mean
        return Objective(fidelity, penalty, centre, lam, fidelity.fit(goal.value).scale)

    def _penalty_gradient(self, x: Vector) -> Vector:
        return (self.penalty.gradient if isinstance(self.penalty, Prior) else self.penalty.mv)(x - self.centre)

    def norms(self, point: ModelPoint) -> tuple[Scalar, Scalar]:
        """That of the residual, and sqrt(x'Mx)."""
        penalty = dot(point.x - self.centre, self._penalty_gradient(point.x))
        return safe_norm(self.fidelity.fit(point.value).residual), sqrt(penalty)

    def quadratic_model(self, J: Operator, point: ModelPoint) -> tuple[LinearMap, Vector]:
        """The G of Gauss-Newton, with all weights frozen; and minus half the gradient."""
        fitted, x = self.fidelity.fit(point.value, self.scale), point.x - self.centre
        W = self.fidelity.least_squares(fitted.weights)[0]
        M = self.penalty.model(x) if isinstance(self.penalty, Prior) else self.penalty
        descent = J.rmv(W.rmv(fitted.standardised)) - self.lam * self._penalty_gradient(point.x)
        return lambda v: J.rmv(W.rmv(W.mv(J.mv(v)))) + self.lam * M.mv(v), descent

    def change(self, start: ModelPoint, end: ModelPoint) -> tuple[Scalar, Scalar]:
        """The change and its rounding error, in multiples of the misfit at the start.

        As the integral of the gradient along straight lines in x and in f, it has none of the cancellation of a
        difference of two values.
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
        places, weights = gauss_rule(1 if quadratic else _NODES, unit.dtype)
        size = safe_norm(self.fidelity.A.mv(start.value) * (1.0 if first.weights is None else first.weights))
        return dot(weights, lax.map(slope, jnp.asarray(places))), 2 * eps(unit) * size / unit


_SUFFICIENT = 0.1
"""The share of its predicted gain that a step must make: Armijo's condition."""
_SHORTENING = 0.1, 0.5
"""The range of the factor by which a step is shortened."""
_POOR = _SHORTENING[0]
"""A step that fails even at this fraction has a poor direction."""
_GROWTH = 3
"""After such a step, the next is tried whole, and then at most this many times as long."""
_ROUGHLY = 0.01, 100
"""The tolerance and the most steps of CG, for a damped step."""
_SHORTEST = 1e-10
"""The fraction of a step at which the search gives up."""
_NOISE = 0.5
"""The power of eps, beside the misfit, below which a change is taken for f's own error, as of an iterative solver."""
_NEGLIGIBLE = 0.1
"""A step's root mean square, in posterior deviations: the test of C. D. Rodgers, Inverse Methods for Atmospheric
Sounding, 2000."""
_FIRST_CHANGE, _SHRINK, _TRIES = 1e-2, 30, 7
"""The Jacobian is tested on a change of this share of the data; and on shorter ones, in case f bends too much there."""
_AGREEMENT = 0.1
"""The relative error that a Jacobian may have. One from a simulator is often a few percent off."""


class Runner(NamedTuple):
    """How the loops run. Around a simulator they run in Python, so that its exceptions and Ctrl-C get through."""

    while_loop: Callable[..., Any] = lax.while_loop
    call: Callable[..., Any] = lambda fn, *args: fn(*args)
    """Calls a function whose first argument is a linear request."""


def python_while_loop(unfinished: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
    while unfinished(state):
        state = body(state)
    return state


class Trial(NamedTuple):
    point: ModelPoint
    length: Scalar
    """Its fraction of the step."""
    accepted: Flag
    following: Scalar
    """The fraction to try next."""
    norms: tuple[Scalar, Scalar]
    negligible: Flag
    """Whether the whole step is short beside the error bars."""


def _shortened(linear: Request, lam: Vector, start: ModelPoint, goal: ModelPoint, t: Scalar) -> Vector:
    """The fraction t of the way to the `goal`; or if that is small, a step of Levenberg and Marquardt.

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

        d, _ = cg(shifted, free * descent / curvature, lambda r: r, *_ROUGHLY)
        return where(jnp.isfinite(d), d, t * step)

    return where(t == 1, goal.x, start.x + when(t < _POOR, damped, t * step))


def _judged(
    linear: Request, lam: Vector, start: ModelPoint, goal: ModelPoint, point: ModelPoint, t: Scalar, mixed: Flag
) -> Trial:
    objective = Objective.of(linear, lam, goal)
    ends = goal, ModelPoint(point.x, start.value + linear.A.mv(point.x - start.x)), point
    changes, roundings = lax.map(lambda end: objective.change(start, end), jax.tree.map(lambda *v: jnp.stack(v), *ends))
    (predicted, modelled, change), rounding = jnp.unstack(changes), roundings[0]
    wanted = _SUFFICIENT * where(t < _POOR, jnp.minimum(modelled, 0), t * predicted)
    accepted = jnp.isfinite(change) & (change <= wanted + t * (rounding + eps(t) ** _NOISE))
    # The minimum of the parabola that has the slope 2 predicted at 0, and the value `change` at t
    factor = jnp.nan_to_num(-predicted * t / safe_divisor(change - 2 * predicted * t))
    following = where(mixed, 1, t * clip(factor, *_SHORTENING))
    # dx'G dx / s^2, with s^2 = misfit / m
    squared_length, m = -predicted * objective.fidelity.size, objective.fidelity.size
    negligible = squared_length < _NEGLIGIBLE**2 * jnp.minimum(m, start.x.size)
    return Trial(point, t, accepted, following, objective.norms(point), negligible)


def at_its_limit(request: Request, trial: Trial) -> Flag:
    """Whether a simulator has refused a negligible step. Its Jacobian, which is seldom exact, can tell no more."""
    return request.simulated & trial.negligible & ~trial.accepted & (trial.following < 1)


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
    """A point that is better than `start`: x = `first`, or else one on the way to the linearisation's `goal`.

    `last` is the fraction that the step before was cut to.
    """

    def attempt(carry: tuple[Trial, Flag]) -> tuple[Trial, Flag]:
        t, mixed = carry[0].following, carry[1]
        t = where((t < 1) & (last < _POOR), jnp.minimum(t, _GROWTH * last), t)
        x = request.clip(where(mixed, first, run.call(_shortened, linear, lam, start, goal, t)))
        return run.call(_judged, linear, lam, start, goal, ModelPoint(x, request.A.mv(x)), t, mixed), jnp.bool_(False)

    def unfinished(carry: tuple[Trial, Flag]) -> Flag:
        trial = carry[0]
        return wanted & ~trial.accepted & (trial.following > max(_SHORTEST, eps(one))) & ~at_its_limit(request, trial)

    one = jnp.ones((), start.x.dtype)
    untried = Trial(start, one, jnp.bool_(False), one, (one, one), jnp.bool_(False))
    return run.while_loop(unfinished, attempt, (untried, jnp.any(first != goal.x)))[0]


def _test_direction(linear: Request, at: ModelPoint) -> Vector:
    """One that the data see well, so that a difference of f is accurate."""
    misfit = misfit_of_values(linear)
    J = misfit.A @ linear.A
    v = J.rmv(pseudorandom(J.out_shape, at.x.dtype))
    v = v / safe_divisor(safe_norm(v))
    size = jnp.maximum(safe_norm(misfit.A.mv(at.value)), safe_norm(misfit.b))
    return v * (_FIRST_CHANGE * size / safe_divisor(safe_norm(J.mv(v))))


def _errors(linear: Request, at: ModelPoint, near: ModelPoint) -> Vector:
    """Those of the linearisation at a point `near`, relative to the whole change that it predicts."""
    W, predicted = misfit_of_values(linear).A, linear.A.mv(near.x - at.x)
    return W.mv(near.value - at.value - predicted) / safe_norm(W.mv(predicted))


class _Check(NamedTuple):
    disagrees: Flag
    made: Index
    errors: Vector


def jacobian_is_wrong(run: Runner, request: Request, linear: Request, at: ModelPoint, wanted: Flag) -> Flag:
    """Whether no finite difference of f agrees with it. If it is right, this usually takes one call of f.

    The steps go one way and then the other. At a corner of f, a slope between those two is as good as either.
    """

    def attempt(old: _Check) -> _Check:
        back, shrunk = old.made % 2 == 1, jnp.asarray(_SHRINK, at.x.dtype) ** (old.made // 2)
        h = run.call(_test_direction, linear, at) / where(back, -shrunk, shrunk)
        x = request.clip(at.x + where(request.clip(at.x + h) == at.x, -h, h))
        errors = run.call(_errors, linear, at, ModelPoint(x, request.A.mv(x)))
        # A wrong slope errs in opposite senses on the two sides, and a corner in the same sense.
        both_sides = back & jnp.any(request.clip(at.x - h) != at.x) & jnp.any(request.clip(at.x + h) != at.x)
        beyond = (errors * old.errors < 0) * jnp.minimum(jnp.abs(errors), jnp.abs(old.errors))
        agrees = safe_norm(where(both_sides, beyond, errors)) < _AGREEMENT
        untestable = (old.made == 0) & jnp.all(x == at.x)
        return _Check(~(untestable | agrees), old.made + 1, errors)

    start = _Check(wanted, literal(0), jnp.zeros_like(misfit_of_values(linear).b))
    return run.while_loop(lambda check: check.disagrees & (check.made < 2 * _TRIES), attempt, start).disagrees
