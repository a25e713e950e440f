"""The alternating direction method of multipliers (ADMM), at a given lambda.

The objective is a misfit in A x, plus lam times a sum of `Term`s, each in its features K x, plus a quadratic part lam
x'Mx, subject to bounds on x. All but the quadratic part act on a copy z of their argument: of A x, of each K x, and of
x. Write E x = (A x, K x, x) for all the arguments together, and give each copy a penalty parameter rho. In the
Douglas-Rachford form, with the one variable v = E x + multiplier / rho, an iteration is

    z = prox(v)                                        one datum, one site or one unknown at a time
    x = argmin lam x'Mx + rho |E x - (2 z - v)|^2      a linear solve with constant coefficients
    v = v + relaxation (E x - z)

The linear solve is approximate, and is in `linear_step.py`. A step is a few iterations, after which each rho is changed
by residual balancing. The error of x is extrapolated from the lengths of the last steps, and `converge` tests it.

Each rho is kept as a scale that does not depend on lambda. The scales and v are carried from one lambda to the next, so
that a solve on the regularisation path starts warm.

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
"""The imbalance of a rho is its wanted value over its present one. The first step multiplies rho by this power of the
imbalance."""
_DECAY = 0.985
"""The power `_ADAPTATION` shrinks by this factor at each step, since ADMM converges if rho does."""
_RELAXATION = 1.8
"""The over-relaxation is nearly 2. A value of 2 would be twice as fast as 1, but need not converge."""
_ITERATIONS = 3
"""A step has this many iterations. Checking the result and changing rho cost about as much as one more."""
_RECOUNT = 4
"""A linear solve by CG finds out anew how many iterations it needs after this many steps, since rho has changed by
then."""
_THRESHOLD = 0.16
"""A term's first rho is its weight on features of this size, relative to the features of white noise that varies as
much as x. The first proximal map then halves such features."""
_EARLY_RHO_SHARE = 0.1
"""A solve that stops early starts with this share of each term's usual rho. Edges form fastest at a small rho, and flat
regions at a large one, so a rho that rises serves both: on photographs, five steps then do as much as fifteen."""
_BOUNDS = 0.3
"""The first rho for the bounds is this multiple of the size of the rest of the penalty."""
_DATA = 1.4
"""The rho for the data is this multiple of the geometric mean of the curvatures of the misfit and the penalty. It is at
most the misfit's own curvature, which is 1."""
_DATA_IF_BOUNDED = 2.8
"""With bounds, the rho for the data is this larger multiple of that geometric mean."""
_DATA_IF_NOISE = 0.5
"""With a noise model, the rho for the data is this multiple of its scale, and does not fall with lambda. The data with
the largest weights would lag otherwise."""
_LEAST_DATA_SCALE = 0.05
"""The scale of the data's rho is at least this, even if x moves only where the weights are zero. The weights have a
root mean square of 1."""
_LARGEST_DATA_SCALE = 10.0
"""The scale of the data's rho is at most this, so that a few huge weights cannot stall the other data."""
_MEMORY = 0.88
"""Residual balancing remembers this share of the earlier movements at each step. On the last movement alone, rho swings
100-fold."""
_WIDEST = 4.0
"""A step acts on an imbalance of at most this factor either way, so that one erratic step cannot throw rho far."""
_MULTIPLIER_POWER = 0.75
"""When lambda changes by a factor, the multipliers of the data change by this power of it. With a power of 1 they would
stay in balance with the other multipliers, and with 0 they would keep the residual."""
_LARGEST_GROWTH = 40
"""The multipliers of the data and the bounds follow lambda up by at most this factor. They are residuals, which level
off, so after a long jump a larger factor would throw x far from the data."""
_OCTAVES_BELOW = 16
"""The search for a term's most negative curvature starts this many octaves below the typical size of a feature."""
_OCTAVES_ABOVE = 4
"""The search for a term's most negative curvature ends this many octaves above the typical size of a feature."""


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
    """Each rho, with the factor that depends on lambda taken out. `ADMM._rho` puts that factor back."""
    movement: Copies
    """For each copy but that of the data, two recent distances: the one that its multiplier over lambda has moved, and
    the one that E x has."""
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
    rest_norm: Scalar | float
    """The root mean square eigenvalue of `rest`."""
    gram_norms: tuple[Scalar, ...]
    """The root mean square eigenvalue of each of the `grams`."""
    scales: Copies
    """The first `_Memory.scales`."""
    least: tuple[Scalar, ...]
    """For each term, the least scale at which its proximal map is unique. This is negative if the term is convex."""
    linear_step: Any = None
    """The `LinearStep`, which `plan` makes from `system`."""
    stops_early: bool = eqx.field(static=True, default=False)
    """Whether an error as large as the noise in x is accepted."""
    first_order: ClassVar[bool] = True

    @staticmethod
    def of(problem: ScaledProblem, tolerance: Tolerance, unweighted: bool) -> "ADMM":
        """Return ADMM for the problem, with the first scale of each rho.

        If `unweighted`, the user's weights go into the proximal map of the data and not into A, so that a transform can
        still diagonalise A.
        """
        fidelity, system, prior = problem.fidelity, problem.system, problem.prior
        dtype = system.b.dtype
        A, weights = (fidelity.unweighted, fidelity.weights) if unweighted else (fidelity.least_squares(None)[0], 1.0)
        assert A is not None
        rms = _root_mean_square_weight(problem, weights)
        grams = tuple(term._gram(dtype).prepared() for term in problem.terms)
        gram_norms = tuple(typical_gain(gram, dtype) for gram in grams)

        rest: Operator | None = system.M
        rest_norm: Scalar | float = system.m_norm
        term_scales, least_scales = [], []
        if prior is not None:
            rest = prior.rest and Congruent(prior.rest.prepared(), prior.root)
            rest_norm = 0.0 if rest is None else safe_norm(rest.mv(pseudorandom(A.in_shape, dtype))) / A.shape[1] ** 0.5
            threshold = _THRESHOLD * prior.unit * spread(problem.first_estimate)
            for term, gram_norm in zip(prior.terms, gram_norms, strict=True):
                scale, least = _curvatures(term, threshold * jnp.sqrt(gram_norm), problem.first_estimate)
                # The scaled penalty is root^2 times the user's. The square itself could overflow.
                term_scales.append(prior.root * (prior.root * scale))
                least_scales.append(prior.root * (prior.root * least))

        penalty_norm = sum(map(operator.mul, term_scales, gram_norms), rest_norm)
        scales = Copies(
            data=jnp.ones_like(rms),
            features=tuple(term_scales),
            bounded=None if problem.bounds is None else _BOUNDS * penalty_norm,
        )
        return ADMM(tolerance, A * rms, weights / rms, rest, grams, rest_norm, gram_norms, scales, tuple(least_scales))

    def to_within(self, error: Scalar) -> "ADMM":
        """Return ADMM that stops early, at this relative `error` in x."""
        return dataclasses.replace(super().to_within(error), stops_early=True)  # type: ignore[return-value, call-arg]

    def system(self, problem: ScaledProblem, scales: Copies) -> System:
        """The system of the linear solve, whose matrix is A'A + lam / rho.data M."""
        parts = [self.rest, *map(operator.mul, self.grams, scales.features)]
        if scales.bounded is not None:
            parts.append(Diagonal(self.A.in_shape, scales.bounded))
        M = functools.reduce(operator.add, filter(None, parts))
        return dataclasses.replace(problem.system, A=self.A, M=M, m_norm=self._m_norm(scales))

    def _m_norm(self, scales: Copies) -> Scalar:
        """Return the size of the M of `system`."""
        total: Any = sum(map(operator.mul, scales.features, self.gram_norms), self.rest_norm)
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
            scales = scales._replace(features=tuple(_EARLY_RHO_SHARE * scale for scale in scales.features))
        return _Memory(point, scales, movement, self._rho(problem, scales, lam), lam)

    def begin(self, problem: ScaledProblem, lam: Scalar, x: Vector, near: Flag) -> Extrapolation:
        return Extrapolation.start(lam)

    def step(
        self, problem: ScaledProblem, lam: Scalar, old: Iterate, state: Extrapolation
    ) -> tuple[Iterate, Extrapolation]:
        """Make a few iterations, change each rho, and estimate the error of x."""
        fidelity = problem.fidelity
        before = self._rescaled(problem, old.memory, lam)
        system = self.system(problem, before.scales)
        point, noise_weights, weight_of_step = self._iterations(problem, system, lam, before, state.steps)
        memory = self._balanced(problem, before, point, weight_of_step, _ADAPTATION * _DECAY**state.steps)

        # With bounds, the answer is their copy of x, which obeys them exactly.
        x = point.x if problem.bounds is None else problem.clip(point.v.bounded)
        change = norm(x - old.x)
        if problem.bounds is not None:
            # The copy may rest on the bounds while x itself still moves.
            change = jnp.maximum(change, norm(point.x - before.point.x))
        change /= safe_divisor(norm(x))
        # A rise in rho shortens the steps, which the extrapolation allows for. The size of M sums up all the rho.
        state = state.after(change, system.m_norm)
        accuracy = Tolerance(jnp.zeros_like(lam), state.recent if self.stops_early else state.error)

        residual = fidelity.b - self.weights * point.fit
        # Until A x and its copy agree, either may stray to where the weights are huge, so the lesser weights count.
        noise_weights = jax.tree.map(jnp.minimum, noise_weights, fidelity.noise_weights(residual))
        return Iterate(x, residual, noise_weights, change, accuracy, old.converged, old.code, memory), state

    def _iterations(
        self, problem: ScaledProblem, system: System, lam: Scalar, before: _Memory, steps: Scalar
    ) -> tuple[_ADMMPoint, Vector | None, Scalar]:
        """Return the point after the iterations of one step.

        The other results are of the last iteration: the noise model's weights, and |weights * A dx| / |A dx|.
        """
        fidelity, rho = problem.fidelity, before.rho
        solve = self.linear_step(system, lam / rho.data)
        lagged_weights = fidelity.noise_weights(fidelity.b - self.weights * before.point.fit)

        def iteration(_: Index, carry: tuple[_ADMMPoint, Any, Scalar]) -> tuple[_ADMMPoint, Any, Scalar]:
            point, noise_weights = carry[0], None
            w, b = self.weights, fidelity.b
            if lagged_weights is not None:
                # With these weights, the proximal map of least squares is that of the noise model.
                residual = fidelity.b - self.weights * point.v.data
                noise_weights = fidelity.proximal_weights(residual, self.weights**2 / rho.data, lagged_weights)
                w, b = noise_weights * w, noise_weights * b
            z = _prox(problem, point, w, b, lam, rho)
            new, image_norm = self._advance(problem, point, z, lam, rho, solve)
            return new, noise_weights, norm(w * (new.fit - point.fit)) / safe_divisor(image_norm)

        point = before.point
        if point.linear_iterations is not None:
            # A count of 0 tells CG to find out how many iterations it needs.
            point = point._replace(linear_iterations=where(steps % _RECOUNT == 0, 0, point.linear_iterations))
        # The first iteration overwrites the last two entries, which only give their shapes.
        return lax.fori_loop(0, _ITERATIONS, iteration, (point, lagged_weights, lam))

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
        """Return `fit`, plus the part of the vector `rest()` that the covariates can fit, if there are any."""
        if not isinstance(self.A, Deflated):
            return fit
        y = rest()
        return fit + y - self.A.covariates.remove(y)

    def _rescaled(self, problem: ScaledProblem, old: _Memory, lam: Scalar) -> _Memory:
        """Return the memory for this lambda, and for the rho that follows from it.

        v - E x is a multiplier over rho, so it is rescaled for the new rho, and for the growth of the multipliers with
        lambda.
        """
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
        """Return the memory at the point `new`, with each scale moved by this `power` of its imbalance.

        This is residual balancing (B. He, H. Yang and S. Wang, J. Optim. Theory Appl. 106, 2000), in a form with no
        units. The wanted scale is the movement of a multiplier over the movement of E x. The data's scale instead
        follows `weight_of_step`, which is |weights * A dx| / |A dx|, or the typical weight of the data that are moving.
        """

        def further(movement: Float[Array, "2"], scale: Scalar, v: Vector, before: Vector, moved: Vector) -> Vector:
            # The multiplier over lambda is scale (v - E x), and E x has changed by `moved`.
            return _MEMORY * movement + jnp.stack([scale * norm(v - before - moved), norm(moved)])

        def towards(scale: Scalar, wanted: Scalar, first: Scalar) -> Scalar:
            # A multiplier may stand still, as that of the bounds does when none is met, so a scale needs a limit.
            reach = eps(first) ** -0.5
            imbalance = clip(wanted / scale, 1 / _WIDEST, _WIDEST)
            return clip(scale * imbalance**power, first / reach, first * reach)

        parts = old.scales, new.v, old.point.v, _copies(problem, new.x - old.point.x, None)
        movement = jax.tree.map(further, old.movement, *(part._replace(data=None) for part in parts))
        wanted = jax.tree.map(lambda pair: pair[0] / safe_divisor(pair[1]), movement)
        wanted = wanted._replace(data=clip(weight_of_step, _LEAST_DATA_SCALE, _LARGEST_DATA_SCALE))
        scales = jax.tree.map(towards, old.scales, wanted, self.scales)
        scales = scales._replace(features=tuple(map(jnp.maximum, scales.features, self.least)))
        return old._replace(point=new, scales=scales, movement=movement)


def _root_mean_square_weight(problem: ScaledProblem, weights: Vector | float) -> Scalar:
    """Return the root mean square, over the observed data, of `weights` times the noise model's first weights."""
    system, of_noise = problem.system, problem.fidelity.first_weights()
    squares = jnp.broadcast_to(jnp.square(weights * (1.0 if of_noise is None else of_noise)), system.b.shape)
    total = jnp.sum(squares, dtype=system.unit.dtype, where=system.observed)
    return safe_divisor(jnp.sqrt(total / jnp.maximum(system.observed_count, 1)))


def _copies(problem: ScaledProblem, x: Vector, fit: Vector | None) -> Copies:
    """Return E x, given the `fit` A x."""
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
    """Return the first scale of a term's rho, and the least scale.

    The first scale is the term's weight on features of this `size`, but at least the least scale. The least scale is
    twice the term's most negative curvature, so that its proximal map minimises a convex function.
    """
    sites = term.features(like)[0]
    octaves = jnp.linspace(-_OCTAVES_BELOW, _OCTAVES_ABOVE, sites.size, dtype=size.dtype)
    sizes = size * jnp.exp2(octaves).reshape(sites.shape)
    # curvature(s) = d/ds (s weight(s))
    curvatures = jax.jvp(lambda s: s * term.weight(s), (sizes,), (jnp.ones_like(sizes),))[1]
    least = -2 * jnp.min(curvatures)
    weight = mean(term.weight(jnp.full_like(sizes, size)))
    return safe_divisor(jnp.maximum(weight, least)), least
