"""The outer methods that call a solve several times: for the lambdas of `Penalties`, and for a `LearnedPenalty`.

`Penalties` has a lambda for each part. Once their ratios are fixed, the parts add up to a single M, and an ordinary
solve chooses the common factor. `solve_jointly` minimises the rule's criterion over the logarithms of the ratios, by
BFGS in a trust region. The ratios get their derivatives from the condition that the criterion's gradient is zero.

A `LearnedPenalty` is a network that makes a quadratic M from an estimate of x. `solve_in_stages` takes the first
estimate from total variation. Each stage then solves with the M that the network makes from the estimate before it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..derivatives.implicit import Condition, root
from ..linear.preconditioners import Direct
from ..penalties.edges import TotalVariation
from ..penalties.quadratic import Quadratic
from ..plumbing import lapack
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    cast,
    clip,
    combine,
    dot,
    eps,
    literal,
    norm,
    safe_divisor,
    select,
    stop_gradient,
    where,
)
from ..problem.checks import mean_correlation
from ..problem.normalise import normalise
from ..problem.request import Request
from ..problem.scaled import ScaledProblem
from ..rules.base import ParameterRule
from ..rules.gcv import GCV
from ..rules.known import Fixed
from ..selection.strategies import Exact
from ..solution import Code, Outcome, Solution, Status, flag, worst
from .plan import factorises_for_ratios

Ratios = Float[Array, " parts-1"]
"""The logarithms of the later lambdas over the first, each lambda counted from where its penalty balances A."""
SolveOne = Callable[[Request, Any], Solution]
"""A function that returns the solution for a request and a solver."""

_MOST_STEPS = 100
"""The search for the ratios stops after this many steps. A search usually takes ten to forty."""
_LONGEST_STEP = 2.0
"""A step changes a logarithm by at most this much. Over a longer step, the loss is far from quadratic."""
_INFINITE_POWER_EXACT = -0.6
"""With an exact engine, a ratio counts as infinite at eps to this power."""
_INFINITE_POWER_ITERATIVE = -0.4
"""With an iterative engine, which is less accurate, a ratio counts as infinite at eps to this power."""
_FLAT_SLOPE = 20
"""A slope below this multiple of sqrt(eps) counts as zero. Towards an infinite ratio, its rounding error is as
large."""
_NEGLIGIBLE_GAIN = 1e-3
"""A gain in log likelihood below this is not worth another iterative solve."""
_LEAST_CURVATURE = 1e-3
"""A ratio of lambdas along which the criterion curves less than this is not determined, so it has no derivative."""
_SIGNIFICANT_GAIN = 0.5
"""This gain in log likelihood amounts to one standard error."""

STAGES = 2
"""A `LearnedPenalty` is solved in this many stages, as many as the pretrained penalty was trained for."""
_ESTIMATE_RTOL = 1e-3
"""An early stage is solved to this loose tolerance, since its estimate only sets weights."""
_LAST_STAGE_RTOL = 1e-4
"""A calibrated last stage is solved to this tolerance, since its weights are themselves no more accurate."""
_COLOUR_SPACING = 1e3
"""This spacing between the colours leaves them all but independent in total variation."""
_COLOUR_OF_WHITE = 0.15
"""White noise usually shows this much colour, as `effective_noise` measures it."""
_RATE_PER_COLOUR = 1.5
"""Further colour raises the logarithm of the effective noise at this rate."""


def solve_given(solve: SolveOne, request: Request, solver: Any) -> Solution:
    """Return the solution for `Penalties` whose lambdas are all given."""
    lams = solver.rule.lam
    request, one = request.with_one_lambda(lams)
    found = solve(request, eqx.tree_at(lambda s: s.rule.lam, solver, one))
    return _with_all_lambdas(found, lams, worst(found.status.code, flag(~jnp.all(lams >= 0), Code.BAD_PARAMETER)))


def solve_jointly(solve: SolveOne, request: Request, solver: Any) -> Solution:
    """Return the solution for `Penalties` at the ratios that minimise the rule's criterion."""

    def normalised(lams: Vector) -> ScaledProblem:
        return normalise(stop_gradient(request.with_one_lambda(lams)[0]), remove_offset=True)[0]

    def balancing_lambda(lams: Vector) -> Scalar:
        problem = normalised(lams)
        return problem.lam_unit * problem.system.scale

    balanced = lax.map(balancing_lambda, jnp.eye(request.M._lambda_shape[0], dtype=request.arrays.b.real.dtype))
    first = normalised(balanced)
    if (
        solver.inner is None
        and not isinstance(solver._strategy(first), Exact)
        and factorises_for_ratios(first, solver.rule)
    ):
        solver = eqx.tree_at(lambda s: s.inner, solver, Direct(), is_leaf=lambda v: v is None)
    search = _Search(solve, isinstance(solver._strategy(first), Exact))
    inputs = request, solver, balanced
    ratios = balanced[:0]
    outcome = literal(Code.SUCCESS)
    if len(balanced) > 1:
        ratios, outcome = search.run(stop_gradient(inputs))
        ratios = root(_StationaryRatios(inputs, search), ratios)
    found, lams = search.solution(inputs, ratios)
    # All lambdas at infinity is an answer too.
    code = where((found.status.code == Code.FLAT_CRITERION) & (found.lam > 1), 0, found.status.code)
    return _with_all_lambdas(found, lams, worst(code, outcome))


def _with_all_lambdas(found: Solution, weights: Float[Array, " parts"], code: Any) -> Solution:
    """Return the solution with a lambda for each part, which is the common factor times that part's weight."""
    history = dataclasses.replace(found.history, lam=weights[0] * found.history.lam)
    return dataclasses.replace(found, lam=found.lam * weights, status=Status(code), history=history, curve=None)


class _RatioPoint(NamedTuple):
    """A set of ratios, with the loss and its gradient there."""

    ratios: Ratios
    value: Scalar
    gradient: Ratios


class _QuasiNewtonState(NamedTuple):
    """The state of BFGS: the best point, the model, the trust radius, the next step, and the number of steps made."""

    best: _RatioPoint
    inverse_hessian: Float[Array, "parts-1 parts-1"]
    radius: Scalar
    step: Ratios
    made: Index


@dataclasses.dataclass(frozen=True)
class _Search:
    """The search for the ratios. Its `inputs` are the request, the solver, and the lambdas that balance A."""

    solve: SolveOne
    exact: bool

    def solution(self, inputs: Any, ratios: Ratios) -> tuple[Solution, Float[Array, " parts"]]:
        """Return the solution at these ratios, and the weight of each part in its M."""
        request, solver, balanced = inputs
        logs = jnp.pad(ratios, (1, 0))
        weights = balanced * jnp.exp(logs - stop_gradient(jnp.max(logs)))
        return self.solve(request.with_one_lambda(weights)[0], solver), weights

    def loss(self, inputs: Any, ratios: Ratios) -> Scalar:
        """Return the criterion as a log likelihood, whose curvature is about 1 for each degree of freedom at stake."""
        request, solver, _ = inputs
        criterion = self.solution(inputs, ratios)[0].criterion
        return request.arrays.b.size * (criterion if solver.rule._is_likelihood else jnp.log(criterion) / 2)

    def widest(self, ratios: Ratios) -> float:
        """Return the logarithm at which a ratio counts as infinite."""
        return (_INFINITE_POWER_EXACT if self.exact else _INFINITE_POWER_ITERATIVE) * math.log(eps(ratios))

    def pinned(self, point: _RatioPoint) -> Flag:
        """Return which ratios are at their limit, with a gradient that does not lead back inside."""
        return (jnp.abs(point.ratios) >= self.widest(point.ratios)) & (point.ratios * point.gradient <= 0)

    def run(self, inputs: Any) -> tuple[Ratios, Outcome]:
        """Return the best ratios and the outcome, by BFGS in a trust region. A step is one solve with its gradient."""
        _, _, balanced = inputs
        zero = jnp.zeros_like(balanced[1:])
        enough = eps(zero) if self.exact else _NEGLIGIBLE_GAIN

        def unfinished(state: _QuasiNewtonState) -> Flag:
            steep = jnp.max(jnp.abs(state.best.gradient)) > _FLAT_SLOPE * eps(zero) ** 0.5
            is_first = state.made == 0
            worthwhile = steep & (-dot(state.best.gradient, state.step) > enough)
            return is_first | (worthwhile & (state.made < _MOST_STEPS))

        def advance(state: _QuasiNewtonState) -> _QuasiNewtonState:
            ratios = clip(state.best.ratios + state.step, -self.widest(zero), self.widest(zero))
            new = _RatioPoint(ratios, *jax.value_and_grad(lambda r: self.loss(inputs, r))(ratios))
            H = _bfgs_update(state.inverse_hessian, new.ratios - state.best.ratios, new.gradient - state.best.gradient)
            # Near the end the values differ by less than their noise, so the slopes decide.
            flatter = dot(new.gradient + state.best.gradient, state.step) < 0
            better = (state.made == 0) | (new.value < state.best.value) | (flatter & (new.value < state.best.value + 1))
            better &= (state.made == 0) | jnp.isfinite(new.value + dot(new.gradient, new.gradient))
            best = select(better, new, state.best)
            longest = jnp.max(jnp.abs(state.step))
            radius = where(better, jnp.minimum(2 * state.radius, _LONGEST_STEP), longest / 4)
            # step = -H gradient, on the ratios that are not pinned, and cut to the radius
            step = -combine(best.gradient * ~self.pinned(best), H) * ~self.pinned(best)
            step = step * jnp.minimum(radius / safe_divisor(jnp.max(jnp.abs(step))), 1)
            return _QuasiNewtonState(best, H, radius, step, state.made + 1)

        start = _QuasiNewtonState(
            _RatioPoint(zero, zero[0], zero), jnp.diag(zero + 1), zero[0] + _LONGEST_STEP, zero, literal(0)
        )
        end = lax.while_loop(unfinished, advance, start)
        converged = (end.made < _MOST_STEPS) & jnp.all(jnp.isfinite(end.best.gradient))
        # Towards an infinite ratio the loss levels off as exp(-ratio), so its slope is what is left to gain.
        cut_short = jnp.any(self.pinned(end.best) & (jnp.abs(end.best.gradient) > _SIGNIFICANT_GAIN))
        return end.best.ratios, worst(flag(~converged, Code.LAMBDAS_NOT_SETTLED), flag(cut_short, Code.LOW_PRECISION))


def _bfgs_update(H: Any, s: Ratios, y: Ratios) -> Any:
    """Return the inverse Hessian after the step s, over which the gradient changed by y.

    Where the loss curves downwards, H is enlarged instead, so that longer steps are tried.
    """
    # H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y
    curvature = dot(s, y)
    turn = jnp.eye(len(s), dtype=s.dtype) - jnp.outer(s, y) / safe_divisor(curvature)
    new = combine(combine(turn, H), turn.T) + jnp.outer(s, s) / safe_divisor(curvature)
    return where(curvature > 0, new, where(curvature < 0, 4 * H, H))


class _StationaryRatios(Condition):
    """The condition that the loss has zero gradient. A ratio at its limit, or where the loss is flat, is held."""

    inputs: Any
    search: _Search = eqx.field(static=True)

    def __call__(self, ratios: Ratios) -> Ratios:
        return jax.grad(lambda ratios: self.search.loss(self.inputs, ratios))(ratios)

    def response(self, ratios: Ratios, change: Ratios) -> Ratios:
        hessian = jax.jacfwd(lambda ratios: self(ratios))(ratios)
        moves = (jnp.abs(ratios) < self.search.widest(ratios)) & (jnp.diagonal(hessian) > _LEAST_CURVATURE)
        hessian = where(moves & moves[:, None], hessian, jnp.eye(len(ratios), dtype=ratios.dtype))
        return -lapack.solve(hessian, change * moves)


def effective_noise(noise_std: Scalar, correlation: Scalar, dof_share: Scalar) -> Scalar:
    """Return the deviation of white noise that would do as much harm as the errors in a residual.

    `correlation` is that between neighbours in the residual. An inexact kernel or a JPEG leaves smooth errors, most
    of which pass for signal. Of white noise a fit leaves a correlation near minus `dof_share`, which is dof / m, so
    `correlation + dof_share` measures the colour.
    """
    return noise_std * jnp.exp(_RATE_PER_COLOUR * (clip(correlation + dof_share, 0, 1) - _COLOUR_OF_WHITE))


def _gain_and_noise(request: Request, estimate: Solution) -> tuple[Scalar, Scalar]:
    """Return A's gain on a constant, and the effective noise of an `estimate` in the units of x, with no
    derivatives."""
    problem = normalise(stop_gradient(request))[0]
    assumed = stop_gradient(estimate)
    assert assumed.noise_std is not None and assumed.dof is not None
    system = problem.system
    x = assumed.x if problem.centre is None else assumed.x - problem.centre
    correlation = mean_correlation(system, problem.fidelity.fit(x / problem.x_unit).standardised / system.unit)
    # gain = |A 1| / sqrt(m), with A's weights, turns the noise into the units of x.
    gain = safe_divisor(norm(system.A.mv(system.zeros() + 1)) / jnp.sqrt(system.size) * (system.unit / problem.x_unit))
    return gain, safe_divisor(effective_noise(assumed.noise_std, correlation, assumed.dof / system.size)) / gain


def solve_in_stages(solve: SolveOne, request: Request, solver: Any) -> Solution:
    """Return the solution for a `LearnedPenalty`, after a first estimate by total variation and `STAGES` stages."""
    model: Any = request.M
    shape, dtype = request.A.in_shape, request.arrays.b.dtype
    # A noise-aware penalty is trained for lambda = 1, in grey. GCV would take less wherever the noise is not white.
    calibrated = model.noise_aware and model.channels == 1 and isinstance(solver.rule, GCV)
    edges = cast(TotalVariation(shape, spacing=[1, 1, _COLOUR_SPACING] if len(shape) == 3 else None), dtype)
    with_edges = dataclasses.replace(request, M=edges, structures=(request.structures[0], edges._structure()))
    pilot = getattr(solver, "pilot", None)

    def estimator(rule: ParameterRule, rtol: float | None) -> Any:
        estimating = cast(solver._for_estimates(rule, rtol), dtype)
        return estimating if pilot is None else estimating._with(pilot=pilot)

    if pilot is None:
        first = solve(with_edges, estimator(solver.rule if calibrated else GCV(), None))
    else:
        first = solve(with_edges, estimator(Fixed(pilot.lam), None))
        first = dataclasses.replace(first, dof=pilot.dof, noise_std=pilot.noise_std)
    gain, noise_std = _gain_and_noise(with_edges, first)

    def stage(x: Vector, solver: Any) -> Solution:
        warm = dataclasses.replace(request.arrays, x0=stop_gradient(x), lam0=None)
        arrays = warm if solver.minimises else request.arrays
        return solve(dataclasses.replace(request, M=Quadratic(model(x, noise_std)), arrays=arrays), solver)

    trained = cast(Fixed(gain**2), dtype)
    early = estimator(trained, _ESTIMATE_RTOL) if model.noise_aware else solver
    x = lax.scan(lambda x, _: (stage(x, early).x, None), first.x, length=STAGES - 1)[0]
    if not calibrated:
        return stage(x, solver)
    last = stage(
        x, solver._with(rule=trained, rtol=cast(_LAST_STAGE_RTOL, dtype) if solver.rtol is None else solver.rtol)
    )
    status = Status(worst(last.status.code, first.status.code))
    return dataclasses.replace(last, status=status, dof=first.dof, noise_std=first.noise_std, criterion=first.criterion)
