"""The alternating direction method of multipliers, at a given lambda.

All that is not quadratic acts on a copy of its own: the misfit on A x, each `Term` on its K x, and the bounds on x.
With E x = (A x, K x, x), and a penalty parameter rho for each copy, an iteration is

    z = prox(v)                                        one datum, one site or one unknown at a time
    x = argmin lam x'Mx + rho |E x - (2 z - v)|^2      a linear solve with constant coefficients
    v = v + relaxation (E x - z)

Reference: J. Eckstein and D. P. Bertsekas, Math. Program. 55, 1992.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..operators.algebra import Congruent, Diagonal
from ..operators.base import Operator
from ..operators.sites import Features, prox
from ..operators.terms import Term
from ..penalties.edges import spread
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    clip,
    eps,
    literal,
    mean,
    norm,
    pseudorandom,
    safe_divisor,
    safe_norm,
    where,
)
from ..problem.fidelity import Deflated
from ..problem.scaled import ScaledProblem, System, typical_gain
from .accuracy import Extrapolation, Tolerance
from .base import Iterate, Minimiser
from .linear_step import Stepper

FINEST = 1e-4
"""ADMM should be asked for no smaller error than this. Beyond it, Newton's method is faster."""
_ADAPTATION = 0.5
"""At the first step, rho moves by this power of its imbalance."""
_DECAY = 0.985
"""The power `_ADAPTATION` shrinks by this factor at each step, since ADMM converges if rho does."""
_RELAXATION = 1.8
"""The over-relaxation is nearly 2. A value of 2 would be twice as fast as 1, but need not converge."""
_ITERATIONS = 3
"""A step has this many iterations. Checking the result and changing rho cost about as much as one more."""
_RECOUNT = 4
"""The steps after which a linear solve that iterates finds out anew how many iterations it needs."""
_THRESHOLD = 0.16
"""The first proximal map of a term halves features of this size, relative to those of white noise as large as x."""
_EARLY_SHARE = 0.1
"""A solve that stops early starts with this share of each term's usual rho.
Edges form fastest at a small rho, and flat regions at a
large one, so a rho that rises serves both: on photographs, five steps then do as much as fifteen."""
_BOUNDS = 0.3
"""The first rho for the bounds is this multiple of the size of the rest of the penalty."""
_DATA = 1.4
"""The rho for the data is this multiple of the geometric mean of the curvatures of the misfit and the penalty."""
_DATA_IF_BOUNDED = 2.8
"""With bounds, the rho for the data is this larger multiple of that geometric mean."""
_DATA_IF_NOISE = 0.5
"""With a noise model, the rho for the data is this multiple of the misfit's curvature alone. The data with the largest
weights would lag otherwise."""
_WEIGHT_OF_STEP = 0.05, 10.0
"""The range of |weights * A dx| / |A dx|, which is the rho for the data. The weights have a root mean square of 1."""
_MEMORY = 0.88
"""The share of the residuals that is remembered from step to step. On the last ones alone, rho swings 100-fold."""
_WIDEST = 4.0
"""The largest imbalance that one step may act on."""
_MULTIPLIER_POWER = 0.75
"""The power of a change in lambda that the multipliers of the data follow. At 1 they stay in balance with the rest, and
at 0 they keep the residual."""
_LARGEST_GROWTH = 40
"""The multipliers of the data and the bounds follow lambda up by at most this factor. They are residuals, which level
off, so after a long jump a larger factor would throw x far from the data."""


class Copies(NamedTuple):
    """One value for each copy that the problem has: of the data, of each term's features, and of x for the bounds."""

    data: Any
    features: tuple[Any, ...]
    """One for each term."""
    bounded: Any


class _ADMMPoint(NamedTuple):
    """The variables of the iteration."""

    x: Vector
    fit: Vector
    """A x + C c, kept so that it costs no product."""
    v: Copies
    linear_iterations: Index | None
    """The `Step.iterations` of the last linear solve."""


class _Memory(NamedTuple):
    """What ADMM carries from step to step, and from one lambda to the next."""

    point: _ADMMPoint
    scales: Copies
    """rho, with what depends on lambda taken out. See `ADMM._rho`."""
    movement: Copies
    """How far each multiplier over lambda, and each copy, has moved of late."""
    rho: Copies
    """The penalty parameters of the last step, by which v is scaled."""
    lam: Scalar
    """The lambda of the last step."""


class ADMM(Minimiser):
    """Over-relaxed ADMM, with a penalty parameter for each copy that adapts as it runs."""

    A: Operator
    """The forward operator, scaled to a norm near 1."""
    weights: Vector | Scalar
    """The factors that turn the output of `A` into data."""
    rest: Operator | None
    """The quadratic part of the penalty."""
    grams: tuple[Operator, ...]
    """K'K, for each term."""
    norms: tuple[Any, tuple[Scalar, ...]]
    """The root mean square eigenvalue of `rest`, and that of each of the `grams`."""
    scales: Copies
    """The first `_Memory.scales`."""
    least: tuple[Scalar, ...]
    """The least scale at which each term's proximal map has one value. Below 0 if the term is convex."""
    linear_step: Any = None
    """The `LinearStep`, which `plan` makes from `system`."""
    stops_early: bool = eqx.field(static=True, default=False)
    """Whether an error as large as the noise in x is accepted."""
    first_order: ClassVar[bool] = True

    @staticmethod
    def of(problem: ScaledProblem, tolerance: Tolerance, unweighted: bool) -> "ADMM":
        """If `unweighted`, the user's weights are left out of A, so that a transform can take it."""
        fidelity, system, prior = problem.fidelity, problem.system, problem.prior
        A, weights = (fidelity.unweighted, fidelity.weights) if unweighted else (fidelity.least_squares(None)[0], 1.0)
        assert A is not None
        first, dtype = fidelity.first_weights(), system.b.dtype
        squares = jnp.broadcast_to(jnp.square(weights * (1.0 if first is None else first)), system.b.shape)
        rms = safe_divisor(
            jnp.sqrt(jnp.sum(squares, dtype=system.unit.dtype, where=system.observed) / jnp.maximum(system.signs, 1))
        )
        rest: Operator | None = system.M
        rest_norm: Scalar | float = system.m_norm
        grams = tuple(term._gram(dtype).prepared() for term in problem.terms)
        norms, first_scales = tuple(typical_gain(gram, dtype) for gram in grams), []
        if prior is not None:
            rest = prior.rest and Congruent(prior.rest.prepared(), prior.root)
            rest_norm = 0.0 if rest is None else safe_norm(rest.mv(pseudorandom(A.in_shape, dtype))) / A.shape[1] ** 0.5
            size, x = _THRESHOLD * prior.unit * spread(problem.first_estimate), problem.first_estimate
            for term, gram_norm in zip(prior.terms, norms, strict=True):
                first_scales.append(
                    [prior.root * (prior.root * v) for v in _curvatures(term, size * jnp.sqrt(gram_norm), x)]
                )
        features, least = (tuple(pair[i] for pair in first_scales) for i in (0, 1))
        whole = sum(map(operator.mul, features, norms), rest_norm)
        scales = Copies(jnp.ones_like(rms), features, None if problem.bounds is None else _BOUNDS * whole)
        return ADMM(tolerance, A * rms, weights / rms, rest, grams, (rest_norm, norms), scales, least)

    def to_within(self, error: Scalar) -> "ADMM":
        return dataclasses.replace(super().to_within(error), stops_early=True)  # type: ignore[return-value, call-arg]

    def system(self, problem: ScaledProblem, scales: Copies) -> System:
        """The system of the linear solve, whose matrix is A'A + lam / rho.data M."""
        parts = [self.rest, *map(operator.mul, self.grams, scales.features)]
        if scales.bounded is not None:
            parts.append(Diagonal(self.A.in_shape, scales.bounded))
        M = functools.reduce(operator.add, filter(None, parts))
        return dataclasses.replace(problem.system, A=self.A, M=M, m_norm=self._m_norm(scales))

    def _m_norm(self, scales: Copies) -> Scalar:
        total = sum(map(operator.mul, scales.features, self.norms[1]), self.norms[0])
        return total if scales.bounded is None else total + scales.bounded

    def _rho(self, problem: ScaledProblem, scales: Copies, lam: Scalar) -> Copies:
        """The penalty parameter of each copy at this lambda."""
        factor = _DATA if problem.bounds is None else _DATA_IF_BOUNDED
        data = jnp.minimum(factor * jnp.sqrt(lam * self._m_norm(scales)), 1)
        if (noise := problem.fidelity.noise) is not None:
            data = where(noise.reweights, _DATA_IF_NOISE, data)
        return jax.tree.map(lambda scale: lam * scale, scales)._replace(data=scales.data * data)

    def memory(self, problem: ScaledProblem, x: Vector, lam: Scalar) -> _Memory:
        fit = self.A.mv(x)
        fit = self._with_covariates(fit, lambda: problem.fidelity.b / safe_divisor(self.weights) - fit)
        movement = jax.tree.map(lambda scale: jnp.zeros(2, scale.dtype), self.scales._replace(data=None))
        point = _ADMMPoint(x, fit, _copies(problem, x, fit), literal(0) if self.linear_step.iterates else None)
        scales = self.scales
        if self.stops_early:
            scales = scales._replace(features=tuple(_EARLY_SHARE * scale for scale in scales.features))
        return _Memory(point, scales, movement, self._rho(problem, scales, lam), lam)

    def begin(self, problem: ScaledProblem, lam: Scalar, x: Vector, near: Flag) -> Extrapolation:
        return Extrapolation.start(lam)

    def step(
        self, problem: ScaledProblem, lam: Scalar, old: Iterate, state: Extrapolation
    ) -> tuple[Iterate, Extrapolation]:
        """A few iterations, and then a change of rho."""
        fidelity, before = problem.fidelity, self._rescaled(problem, old.memory, lam)
        system, rho = self.system(problem, before.scales), before.rho
        solve = self.linear_step(system, lam / rho.data)
        lagged = fidelity.noise_weights(fidelity.b - self.weights * before.point.fit)

        def iteration(_: Index, carry: tuple[_ADMMPoint, Any, Scalar]) -> tuple[_ADMMPoint, Any, Scalar]:
            point, omega = carry[0], None
            if lagged is not None:
                omega = fidelity.proximal_weights(
                    fidelity.b - self.weights * point.v.data, self.weights**2 / rho.data, lagged
                )
            w = self.weights if omega is None else omega * self.weights
            z = _prox(problem, point, w, fidelity.b if omega is None else omega * fidelity.b, lam, rho)
            new, image_norm = self._advance(problem, point, z, lam, rho, solve)
            return new, omega, norm(w * (new.fit - point.fit)) / safe_divisor(image_norm)

        point = before.point
        if point.linear_iterations is not None:
            point = point._replace(linear_iterations=where(state.steps % _RECOUNT == 0, 0, point.linear_iterations))
        point, omega, weight_of_step = lax.fori_loop(0, _ITERATIONS, iteration, (point, lagged, lam))
        memory = self._balanced(problem, before, point, weight_of_step, _ADAPTATION * _DECAY**state.steps)
        # The copy for the bounds lies exactly on those that hold it.
        x = point.x if problem.bounds is None else problem.clip(point.v.bounded)
        change = norm(x - old.x)
        if problem.bounds is not None:  # it may rest on them while the rest still moves
            change = jnp.maximum(change, norm(point.x - before.point.x))
        change /= safe_divisor(norm(x))
        state = state.after(change, system.m_norm)
        accuracy = Tolerance(jnp.zeros_like(lam), state.recent if self.stops_early else state.error)
        residual = fidelity.b - self.weights * point.fit
        # Until the fit and its copy agree, either may stray to where the weights are huge.
        omega = jax.tree.map(jnp.minimum, omega, fidelity.noise_weights(residual))
        return Iterate(x, residual, omega, change, accuracy, old.converged, old.code, memory), state

    def _advance(
        self, problem: ScaledProblem, old: _ADMMPoint, z: Copies, lam: Scalar, rho: Copies, solve: Stepper
    ) -> tuple[_ADMMPoint, Scalar]:
        """The point after the updates of x and v that follow the proximal maps z, and the `Step.image_norm`."""
        # (A'A + (lam M + rho K'K + rho I) / rho.data) dx = E' rho (2 z - v - E x) / rho.data - lam M x / rho.data
        gap = jax.tree.map(lambda z, v, Ex: 2 * z - v - Ex, z, old.v, _copies(problem, old.x, old.fit))
        parts = [] if self.rest is None else [-lam / rho.data * self.rest.mv(old.x)]
        for term, own_rho, own_gap in zip(problem.terms, rho.features, gap.features, strict=True):
            parts.append(own_rho / rho.data * term.adjoint(own_gap))
        if gap.bounded is not None:
            parts.append(rho.bounded / rho.data * gap.bounded)
        step = solve(gap.data, functools.reduce(operator.add, parts), old.linear_iterations)
        x, fit = old.x + step.dx, self._with_covariates(old.fit + step.image, lambda: gap.data)
        # v += relaxation (E x - z)
        v = jax.tree.map(lambda v, Ex, z: v + _RELAXATION * (Ex - z), old.v, _copies(problem, x, fit), z)
        return _ADMMPoint(x, fit, v, step.iterations), step.image_norm

    def _with_covariates(self, fit: Vector, rest: Callable[[], Vector]) -> Vector:
        """`fit`, plus what they can fit of the `rest`."""
        if not isinstance(self.A, Deflated):
            return fit
        y = rest()
        return fit + y - self.A.covariates.remove(y)

    def _rescaled(self, problem: ScaledProblem, old: _Memory, lam: Scalar) -> _Memory:
        """The memory for a new rho and lambda. v - E x is a multiplier over rho, and the multipliers follow lambda."""
        rho, change = self._rho(problem, old.scales, lam), lam / old.lam
        limited = jnp.minimum(change, _LARGEST_GROWTH)
        growth = Copies(
            limited**_MULTIPLIER_POWER, len(rho.features) * (change,), None if rho.bounded is None else limited
        )
        factors = jax.tree.map(lambda old, new, growth: old / new * growth, old.rho, rho, growth)
        Ex = _copies(problem, old.point.x, old.point.fit)
        v = jax.tree.map(lambda v, Ex, factor: Ex + factor * (v - Ex), old.point.v, Ex, factors)
        return old._replace(point=old.point._replace(v=v), rho=rho, lam=lam)

    def _balanced(
        self, problem: ScaledProblem, old: _Memory, new: _ADMMPoint, weight_of_step: Scalar, power: Scalar
    ) -> _Memory:
        """Residual balancing (B. He, H. Yang and S. Wang, J. Optim. Theory Appl. 106, 2000), in a form with no units.

        rho tends to the movement of a multiplier over that of its copy. For the data that ratio is known: it is
        `weight_of_step`.
        """

        def further(movement: Float[Array, "2"], scale: Scalar, v: Vector, before: Vector, moved: Vector) -> Vector:
            return _MEMORY * movement + jnp.stack([scale * norm(v - before - moved), norm(moved)])

        def towards(scale: Scalar, wanted: Scalar, first: Scalar) -> Scalar:
            reach = eps(first) ** -0.5  # a multiplier may stand still, as that of a bound does when none is met
            imbalance = clip(wanted / scale, 1 / _WIDEST, _WIDEST)
            return clip(scale * imbalance**power, first / reach, first * reach)

        parts = old.scales, new.v, old.point.v, _copies(problem, new.x - old.point.x, None)
        movement = jax.tree.map(further, old.movement, *(part._replace(data=None) for part in parts))
        wanted = jax.tree.map(lambda pair: pair[0] / safe_divisor(pair[1]), movement)
        wanted = wanted._replace(data=clip(weight_of_step, *_WEIGHT_OF_STEP))
        scales = jax.tree.map(towards, old.scales, wanted, self.scales)
        scales = scales._replace(features=tuple(map(jnp.maximum, scales.features, self.least)))
        return old._replace(point=new, scales=scales, movement=movement)


def _copies(problem: ScaledProblem, x: Vector, fit: Vector | None) -> Copies:
    """E x."""
    features = tuple(term.features(x) for term in problem.terms)
    return Copies(fit, features, None if problem.bounds is None else x)


def _prox(problem: ScaledProblem, point: _ADMMPoint, w: Vector, b: Vector, lam: Scalar, rho: Copies) -> Copies:
    """The proximal maps z = prox(v) of all the copies, for the misfit |b - w z|^2."""

    def of_term(term: Term, v: Features, rho: Scalar) -> Features:
        assert problem.prior is not None
        step = problem.prior.root * (lam / rho) * problem.prior.root
        return prox(term, v, step, term.features(point.x), problem.x_unit)

    v = point.v
    features = tuple(map(of_term, problem.terms, v.features, rho.features))
    # argmin |b - w z|^2 + rho |z - v|^2
    data = v.data + w / (rho.data + w * w) * (b - w * v.data)
    return Copies(data, features, None if v.bounded is None else problem.clip(v.bounded))


def _curvatures(term: Term, size: Scalar, like: Vector) -> tuple[Scalar, Scalar]:
    """A term's weight on features of this size, floored at its least scale; and that least scale.

    The least scale is twice the term's most negative curvature.
    """
    sites = term.features(like)[0]
    sizes = size * jnp.exp2(jnp.linspace(-16, 4, sites.size, dtype=size.dtype)).reshape(sites.shape)
    least = -2 * jnp.min(jax.jvp(lambda s: s * term.weight(s), (sizes,), (jnp.ones_like(sizes),))[1])
    return safe_divisor(jnp.maximum(mean(term.weight(jnp.full_like(sizes, size))), least)), least
