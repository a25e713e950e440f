"""The lambdas of `Penalties`. A solve finds their common factor, and a search around it finds their ratios.

A `LearnedPenalty` as M: total variation first, then solves with the M that the network makes from the one before.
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
"""The logarithms of the later lambdas over the first, each counted from where its penalty balances A."""
SolveOne = Callable[[Request, Any], Solution]

_MOST_STEPS, _LONGEST_STEP = 100, 2.0
"""A search takes ten to forty. Over a longer step in a logarithm, the loss is far from quadratic."""
_WIDEST = {True: -0.6, False: -0.4}
"""The power of eps at which a ratio counts as infinite: in an exact engine, and in one that iterates."""
_FLAT = 20
"""In multiples of sqrt(eps): a slope that counts as zero. Towards an infinite ratio, its rounding error is as large."""
_ENOUGH = 1e-3
"""A gain in log likelihood that is not worth another iterative solve."""
_SIGNIFICANT = 0.5
"""A gain in log likelihood of one standard error."""


def solve_given(solve: SolveOne, request: Request, solver: Any) -> Solution:
    lams = solver.rule.lam
    request, one = request.with_one_lambda(lams)
    found = solve(request, eqx.tree_at(lambda s: s.rule.lam, solver, one))
    return _for_all(found, lams, worst(found.status.code, flag(~jnp.all(lams >= 0), Code.BAD_PARAMETER)))


def solve_jointly(solve: SolveOne, request: Request, solver: Any) -> Solution:
    """`solve` at the best ratios."""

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
    ratios, outcome = balanced[:0], literal(Code.SUCCESS)
    if len(balanced) > 1:
        ratios, outcome = search.run(stop_gradient(inputs))
        ratios = root(_Level(inputs, search), ratios)
    found, lams = search.solution(inputs, ratios)
    # All lambdas at infinity is an answer too.
    code = where((found.status.code == Code.FLAT_CRITERION) & (found.lam > 1), 0, found.status.code)
    return _for_all(found, lams, worst(code, outcome))


def _for_all(found: Solution, weights: Float[Array, " parts"], code: Any) -> Solution:
    history = dataclasses.replace(found.history, lam=weights[0] * found.history.lam)
    return dataclasses.replace(found, lam=found.lam * weights, status=Status(code), history=history, curve=None)


class _RatioPoint(NamedTuple):
    ratios: Ratios
    value: Scalar
    gradient: Ratios


class _QuasiNewtonState(NamedTuple):
    best: _RatioPoint
    inverse_hessian: Float[Array, "parts-1 parts-1"]
    radius: Scalar
    step: Ratios
    made: Index


@dataclasses.dataclass(frozen=True)
class _Search:
    solve: SolveOne
    exact: bool

    def solution(self, inputs: Any, ratios: Ratios) -> tuple[Solution, Float[Array, " parts"]]:
        request, solver, balanced = inputs
        logs = jnp.pad(ratios, (1, 0))
        weights = balanced * jnp.exp(logs - stop_gradient(jnp.max(logs)))
        return self.solve(request.with_one_lambda(weights)[0], solver), weights

    def loss(self, inputs: Any, ratios: Ratios) -> Scalar:
        """In units of log likelihood, in which the curvature is about 1 for each degree of freedom at stake."""
        criterion, size = self.solution(inputs, ratios)[0].criterion, inputs[0].arrays.b.size
        return size * (criterion if inputs[1].rule._is_likelihood else jnp.log(criterion) / 2)

    def widest(self, ratios: Ratios) -> float:
        return _WIDEST[self.exact] * math.log(eps(ratios))

    def pinned(self, point: _RatioPoint) -> Flag:
        return (jnp.abs(point.ratios) >= self.widest(point.ratios)) & (point.ratios * point.gradient <= 0)

    def run(self, inputs: Any) -> tuple[Ratios, Outcome]:
        """BFGS in a trust region. Each step is one solve with its gradient."""
        zero = jnp.zeros_like(inputs[2][1:])
        enough = eps(zero) if self.exact else _ENOUGH

        def unfinished(d: _QuasiNewtonState) -> Flag:
            steep = jnp.max(jnp.abs(d.best.gradient)) > _FLAT * eps(zero) ** 0.5
            return (d.made == 0) | (steep & (-dot(d.best.gradient, d.step) > enough) & (d.made < _MOST_STEPS))

        def advance(d: _QuasiNewtonState) -> _QuasiNewtonState:
            ratios = clip(d.best.ratios + d.step, -self.widest(zero), self.widest(zero))
            new = _RatioPoint(ratios, *jax.value_and_grad(lambda r: self.loss(inputs, r))(ratios))
            H = _updated(d.inverse_hessian, new.ratios - d.best.ratios, new.gradient - d.best.gradient)
            # Near the end the values differ by less than their noise, so the slopes decide.
            flatter = dot(new.gradient + d.best.gradient, d.step) < 0
            better = (d.made == 0) | (new.value < d.best.value) | (flatter & (new.value < d.best.value + 1))
            better &= (d.made == 0) | jnp.isfinite(new.value + dot(new.gradient, new.gradient))
            best, longest = select(better, new, d.best), jnp.max(jnp.abs(d.step))
            radius = where(better, jnp.minimum(2 * d.radius, _LONGEST_STEP), longest / 4)
            step = -combine(best.gradient * ~self.pinned(best), H) * ~self.pinned(best)
            return _QuasiNewtonState(
                best, H, radius, step * jnp.minimum(radius / safe_divisor(jnp.max(jnp.abs(step))), 1), d.made + 1
            )

        start = _QuasiNewtonState(
            _RatioPoint(zero, zero[0], zero), jnp.diag(zero + 1), zero[0] + _LONGEST_STEP, zero, literal(0)
        )
        end = lax.while_loop(unfinished, advance, start)
        converged = (end.made < _MOST_STEPS) & jnp.all(jnp.isfinite(end.best.gradient))
        # Towards an infinite ratio the loss levels off as exp(-ratio), so its slope is what is left to gain.
        cut_short = jnp.any(self.pinned(end.best) & (jnp.abs(end.best.gradient) > _SIGNIFICANT))
        return end.best.ratios, worst(flag(~converged, Code.LAMBDAS_NOT_SETTLED), flag(cut_short, Code.LOW_PRECISION))


def _updated(H: Any, s: Ratios, y: Ratios) -> Any:
    """The inverse Hessian of BFGS. Where the loss curves downwards, longer steps are the thing to try."""
    # H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y
    curvature = dot(s, y)
    turn = jnp.eye(len(s), dtype=s.dtype) - jnp.outer(s, y) / safe_divisor(curvature)
    new = combine(combine(turn, H), turn.T) + jnp.outer(s, s) / safe_divisor(curvature)
    return where(curvature > 0, new, where(curvature < 0, 4 * H, H))


class _Level(Condition):
    """The gradient of the loss in the ratios is zero. A ratio at its limit, or where the loss is flat, is held."""

    inputs: Any
    search: _Search = eqx.field(static=True)

    def __call__(self, ratios: Ratios) -> Ratios:
        return jax.grad(lambda ratios: self.search.loss(self.inputs, ratios))(ratios)

    def response(self, ratios: Ratios, change: Ratios) -> Ratios:
        hessian = jax.jacfwd(lambda ratios: self(ratios))(ratios)
        moves = (jnp.abs(ratios) < self.search.widest(ratios)) & (jnp.diagonal(hessian) > _ENOUGH)
        hessian = where(moves & moves[:, None], hessian, jnp.eye(len(ratios), dtype=ratios.dtype))
        return -lapack.solve(hessian, change * moves)


STAGES = 2
"""As many as the pretrained penalty was trained for."""
_LOOSE_RTOL, _RTOL = 1e-3, 1e-4
"""For an estimate that only sets weights; and for the answer, whose weights are themselves no better."""
_APART = 1e3
"""A spacing that leaves the colours all but independent."""
_WHITE, _COLOUR = 0.15, 1.5
"""See `effective_noise`: the usual colour of white noise, and the rate at which more of it raises the logarithm."""


def effective_noise(noise_std: Scalar, correlation: Scalar, dof_share: Scalar) -> Scalar:
    """The white noise that would do as much harm as the errors in a residual of this `correlation` between neighbours.

    An inexact kernel or a JPEG leaves smooth errors, most of which pass for signal. Of white noise a fit leaves a
    correlation near minus its dof / m, so the sum of the two measures the colour.
    """
    return noise_std * jnp.exp(_COLOUR * (clip(correlation + dof_share, 0, 1) - _WHITE))


def solve_in_stages(solve: SolveOne, request: Request, solver: Any) -> Solution:
    model: Any = request.M
    shape, dtype = request.A.in_shape, request.arrays.b.dtype
    # A noise-aware penalty is trained for lambda = 1, in grey. GCV would take less wherever the noise is not white.
    calibrated = model.noise_aware and model.channels == 1 and isinstance(solver.rule, GCV)
    edges = cast(TotalVariation(shape, spacing=[1, 1, _APART] if len(shape) == 3 else None), dtype)
    rough = dataclasses.replace(request, M=edges, structures=(request.structures[0], edges._structure()))
    pilot = getattr(solver, "pilot", None)

    def estimator(rule: ParameterRule, rtol: float | None) -> Any:
        plain = cast(solver._for_estimates(rule, rtol), dtype)
        return plain if pilot is None else plain._with(pilot=pilot)

    if pilot is None:
        first = solve(rough, estimator(solver.rule if calibrated else GCV(), None))
    else:
        first = solve(rough, estimator(Fixed(pilot.lam), None))
        first = dataclasses.replace(first, dof=pilot.dof, noise_std=pilot.noise_std)
    problem, assumed = normalise(stop_gradient(rough))[0], stop_gradient(first)
    assert assumed.noise_std is not None and assumed.dof is not None
    system, x = problem.system, assumed.x if problem.centre is None else assumed.x - problem.centre
    correlation = mean_correlation(system, problem.fidelity.fit(x / problem.x_unit).standardised / system.unit)
    # gain = |A 1| / sqrt(m), with A's weights, turns the noise into the units of x.
    gain = safe_divisor(norm(system.A.mv(system.zeros() + 1)) / jnp.sqrt(system.size) * (system.unit / problem.x_unit))
    noise_std = safe_divisor(effective_noise(assumed.noise_std, correlation, assumed.dof / system.size)) / gain

    def stage(x: Vector, solver: Any) -> Solution:
        warm = dataclasses.replace(request.arrays, x0=stop_gradient(x), lam0=None)
        arrays = warm if solver.minimises else request.arrays
        return solve(dataclasses.replace(request, M=Quadratic(model(x, noise_std)), arrays=arrays), solver)

    trained = cast(Fixed(gain**2), dtype)
    early = estimator(trained, _LOOSE_RTOL) if model.noise_aware else solver
    x = lax.scan(lambda x, _: (stage(x, early).x, None), first.x, length=STAGES - 1)[0]
    if not calibrated:
        return stage(x, solver)
    last = stage(x, solver._with(rule=trained, rtol=cast(_RTOL, dtype) if solver.rtol is None else solver.rtol))
    status = Status(worst(last.status.code, first.status.code))
    return dataclasses.replace(last, status=status, dof=first.dof, noise_std=first.noise_std, criterion=first.criterion)
