"""A floor under lambda, for a linearisation that is far from the answer.

The outer method for a `NonLinear` model: Gauss-Newton, with lambda chosen anew on each linearisation.

    S(x) = argmin over y of |f(x) + J(x) (y - x) - b|^2 + lam y'My        a linear problem, for any engine
    x = x + t (S(x) - x)                                                  with t from a line search

The answer is a fixed point of S. There x is stationary, and lambda is the rule's choice on the linearisation.

Reference: S. C. Constable, R. L. Parker and C. G. Constable, Geophysics 52(3), 1987.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..curves import Curve
from ..derivatives.failure import answers
from ..derivatives.implicit import Condition, root
from ..linear.anderson import Anderson, anderson_solve
from ..minimisers.accuracy import remaining
from ..plumbing import progress
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    cast,
    clip,
    literal,
    mean,
    pseudorandom,
    safe_divisor,
    safe_norm,
    select,
    stop_gradient,
    where,
    zeros_from,
)
from ..problem.request import Request
from ..rules.base import ParameterRule
from ..rules.known import Discrepancy
from ..solution import Code, History, Outcome, Solution, Status, flag, worst
from .line_search import ModelPoint, Objective, Runner, at_its_limit, jacobian_is_wrong, line_search, misfit_of_values
from .plan import outer_tolerances, solves_loosely
from .several import SolveOne


def _as_in_rule(name: str) -> Any:
    return property(lambda self: getattr(self.rule, name))


class Continuation(ParameterRule):
    """The larger of two lambdas: that of `rule`, and that at which the residual falls to the `floor`.

    Reference: M. Hanke, Inverse Problems 13, 1997.
    """

    rule: ParameterRule
    floor: Discrepancy

    needs_trace, thoroughness, caution = map(_as_in_rule, ("needs_trace", "thoroughness", "caution"))
    order, assumes_white, nullity = map(_as_in_rule, ("order", "assumes_white", "nullity"))
    _is_likelihood, _takes_held_out = map(_as_in_rule, ("_is_likelihood", "_takes_held_out"))

    def choose(self, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome]:
        (lam, code), (least, accuracy) = self.rule.choose(curve, low, high), self.floor.choose(curve, low, high)
        # With no root, the floor is either never met, or met by the null space of M alone.
        raised = (least > lam) & ((accuracy == Code.SUCCESS) | (self.floor.slope(curve, least) < 0))
        return where(raised, least, lam), where(raised, accuracy, code)

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        return jnp.minimum(self.rule.slope(curve, lam), self.floor.slope(curve, lam))

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return self.rule.criterion(curve, lam)

    def reach(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        return self.rule.reach(low, high)

    def few_data_caution(self, curve: Curve, lam: Scalar, low: Scalar) -> Outcome:
        return self.rule.few_data_caution(curve, lam, low)

    def valid(self) -> Any:
        return self.rule.valid()

    def probe_key(self) -> PRNGKeyArray | None:
        return self.rule.probe_key()

    def probe_count(self) -> int | None:
        return self.rule.probe_count()

    def in_units_of(self, lam: Scalar) -> Self:
        return eqx.tree_at(lambda continued: continued.rule, self, self.rule.in_units_of(lam))

    def _parts(self) -> list[ParameterRule]:
        return self.rule._parts()

    def _with_nullity(self, nullity: Scalar) -> Self:
        return eqx.tree_at(lambda continued: continued.rule, self, self.rule._with_nullity(nullity))


_MAX_STEPS = 100
"""About ten times what most problems take."""
_FALL = 10**-0.5
"""The least factor on the residual's norm that a linearisation is believed for."""
_SHORT = 0.25
"""After a step that was cut below this fraction, the next is believed for the square root of that factor."""
_DEPTH = 3
"""The steps that Anderson's method remembers. Older ones are from too far away."""
_PATIENCE = 3
"""So many steps that are no shorter than the shortest show that f's own error is all that is left."""
_FORCING, _LOOSEST_RTOL = 1e-3, 1e-3
"""The tolerance of a large linear solve, beside the length of the last step; and at most."""
_LOOSE_RTOL = 3
"""The last solve is within this factor of the tolerance."""
_AT_FLOOR = 1.1
"""A residual within this factor of its floor was held there."""
_DERIVATIVE_RTOL = 100
"""How much looser than the solve for x is the iteration for its derivative."""
_LEAST_VARIATION = 0.01
"""A step is measured against the variation of x about its mean, or against this share of x if that is more."""


class _GaussNewtonState(NamedTuple):
    point: ModelPoint
    lam: Scalar
    fall: Scalar
    length: Scalar
    """The fraction of the last step that was taken."""
    change: Scalar
    least_change: Scalar
    """The relative lengths of the last step and of the shortest."""
    idle: Index
    """The steps since that one."""
    past: Anderson
    steps: Index
    code: Outcome
    converged: Flag
    history: History


class _Proposal(NamedTuple):
    solution: Solution
    goal: ModelPoint
    """Its x, and what the linearisation predicts there."""
    mixed: Vector
    change: Scalar
    continued: Flag
    """Whether lambda was held above the rule's."""
    blind: Flag
    """Whether the Jacobian is zero."""
    norms: tuple[Scalar, Scalar]
    """Of the residual and the penalty, at the start of the step."""


def _propose(linear: Request, solve: SolveOne, solver: Any, state: _GaussNewtonState) -> _Proposal:
    (x, value), misfit = state.point, misfit_of_values(linear)
    floor = state.fall * safe_norm(misfit.fit(value).standardised)
    if solver.rule.known is None:
        solver = solver._with(rule=Continuation(solver.rule, cast(Discrepancy(floor, 1), x.dtype)))
    solution = solve(linear.started_at(x, state.lam), solver)
    y = linear.to_internal(solution.x)
    goal = ModelPoint(y, value + linear.A.mv(y - x))
    z = y if linear.arrays.prior_mean is None else y - linear.arrays.prior_mean
    size = jnp.maximum(safe_norm(z - mean(z)), _LEAST_VARIATION * safe_norm(y))
    continued = safe_norm(misfit.fit(goal.value).standardised) < _AT_FLOOR * floor
    mixed = where(continued, y, state.past.mixed(y, y - x))
    blind = safe_norm(misfit.A.mv(linear.A.mv(pseudorandom(x.shape, x.dtype)))) == 0
    change = safe_norm(y - x) / safe_divisor(size)
    return _Proposal(
        solution, goal, mixed, change, continued, blind, Objective.of(linear, solution.lam, goal).norms(state.point)
    )


def _start(request: Request, solver: Any) -> _GaussNewtonState:
    arrays, zero = request.arrays, jnp.zeros((), request.arrays.b.dtype)
    x = next(v for v in (arrays.x0, arrays.prior_mean, jnp.full(request.A.in_shape, zero)) if v is not None)
    x, far, none = jnp.nan_to_num(request.clip(x)), zero + jnp.inf, literal(0)
    return _GaussNewtonState(
        point=ModelPoint(x, request.A.mv(x)),
        lam=zero + jnp.nan if arrays.lam0 is None else arrays.lam0,
        fall=zero + _FALL,
        length=zero + 1,
        change=far,
        least_change=far,
        idle=none,
        past=Anderson.empty(_DEPTH, x),
        steps=none,
        code=none,
        converged=jnp.bool_(False),
        history=History.empty(solver.max_steps or _MAX_STEPS, request.from_internal(x), solver.keep_iterates),
    )


def _step(
    solve: SolveOne, request: Request, solver: Any, run: Runner, state: _GaussNewtonState
) -> tuple[_GaussNewtonState, Solution]:
    here, steps, finite = state.point, state.steps + 1, jnp.all(jnp.isfinite(state.point.value))
    linear = request.linearised(where(finite, here.x, jnp.nan), here.value)
    (tolerance, required), inner = outer_tolerances(request, solver.rtol), solver._for_linear_steps()
    rough = jnp.bool_(False)
    if solves_loosely(request):
        rtol = jnp.maximum(jnp.minimum(_FORCING * state.change, _LOOSEST_RTOL), tolerance.residual)
        inner, rough = inner._with(rtol=rtol, checks_by_refinement=False), rtol > _LOOSE_RTOL * tolerance.residual
    found = run.call(_propose, linear, solve, inner, state)
    solution, y, change = found.solution, found.goal.x, found.change
    fault = worst(
        flag(solution.status.code > Code.NO_CONVERGENCE, solution.status.code),
        flag(~finite, Code.NONFINITE_START),
        flag(found.blind, Code.ZERO_JACOBIAN),
    )
    if request.simulated:  # its steps are costly, so find out at once
        fault |= flag(jacobian_is_wrong(run, request, linear, here, (steps == 1) & (fault == 0)), Code.WRONG_JACOBIAN)

    error = where(rough, jnp.inf, change + remaining(change, state.change))
    idle = where(change < state.least_change, 0, state.idle + 1)
    arrived = (error <= tolerance.error) | ((idle >= _PATIENCE) & (change <= required.error) & (error < jnp.inf))
    trial = line_search(
        run, request, linear, solution.lam, here, found.goal, found.mixed, state.length, ~arrived & (fault == 0)
    )
    arrived |= at_its_limit(request, trial) & ~found.continued
    spent = steps == len(state.history.lam)
    ends = arrived | ~trial.accepted | spent
    converged = ~spent & (arrived | (~trial.accepted & (change <= required.error)))
    fault |= flag(jacobian_is_wrong(run, request, linear, here, ends & (fault == 0)), Code.WRONG_JACOBIAN)
    caution = flag(ends & ~converged, where(spent, Code.STEPS_NOT_SETTLED, Code.LINE_SEARCH_STALLED))

    point, lam = select(trial.accepted, trial.point, here), solution.lam.ravel()[0]
    norms = select(trial.accepted, trial.norms, found.norms)
    entry = History(norms[0], norms[1], lam, request.from_internal(point.x))
    if solver.progress:
        share = clip(jnp.log(change) / jnp.log(tolerance.error), 0, 1)
        progress.show(steps, share, misfit=norms[0] ** 2, lam=lam)
    return _GaussNewtonState(
        point=point,
        lam=lam,
        fall=where(trial.length < _SHORT, jnp.sqrt(state.fall), _FALL),
        length=trial.length,
        change=change,
        least_change=jnp.minimum(change, state.least_change),
        idle=idle,
        past=state.past.after(y, y - here.x, ~found.continued),
        steps=steps,
        code=worst(fault, caution),
        converged=converged & (fault == 0),
        history=state.history.with_step(steps, jnp.bool_(True), entry),
    ), solution


def iterate(solve: SolveOne, request: Request, solver: Any, run: Runner = Runner()) -> Solution:
    """The answer, with no derivatives. If the steps do not converge, its x is the last point that they reached."""

    def step(state: _GaussNewtonState) -> tuple[_GaussNewtonState, Solution]:
        return _step(solve, request, solver, run, state)

    def unfinished(carry: tuple[_GaussNewtonState, Any]) -> Flag:
        return ~carry[0].converged & (carry[0].code == Code.SUCCESS)

    state, last = _start(request, solver), None
    first = state.point
    if run.while_loop is lax.while_loop:  # its carry has one type throughout
        step = jax.jit(step)
        last = zeros_from(step, state)[1]
    state, last = run.while_loop(unfinished, lambda carry: step(carry[0]), (state, last))
    if solver.progress:
        progress.finish(state.steps)
    accuracy = state.point.x, state.history.residual_norm[state.steps - 1]
    # Lambda changes from step to step, so steps that do not converge may end at a worse fit than they began with.
    at_first = first.x, safe_norm(misfit_of_values(request).fit(first.value).residual)
    x, residual_norm = select((accuracy[1] > at_first[1]) & (solver.rule.known is None), at_first, accuracy)
    accuracy = request.from_internal(x), residual_norm
    accuracy = jax.tree.map(lambda v: where(state.code > Code.WRONG_JACOBIAN, jnp.nan, v), accuracy)
    x, residual_norm, code = select(
        state.converged, (last.x, last.residual_norm, last.status.code), (*accuracy, state.code)
    )
    changes = {"steps": state.steps, "status": Status(code), "history": state.history}
    return dataclasses.replace(last, x=x, residual_norm=residual_norm, **changes)


def gauss_newton(solve: SolveOne, request: Request, solver: Any) -> Solution:
    solution = iterate(solve, *stop_gradient((request, solver)))
    return eqx.tree_at(answers, solution, root(_FixedPoint(request, solver, solve), answers(solution)))


class _FixedPoint(Condition):
    """S(x) = x. The other fields of the answer are those of the linear solve at x.

    dS / dx holds all that Gauss-Newton leaves out: the second derivatives of f, and how lambda follows the Jacobian.
    """

    request: Request
    solver: Any
    solve: SolveOne = eqx.field(static=True)

    def _step(self, x: Vector, lam: Vector) -> Any:
        if self.request.simulated:
            raise NotImplementedError(
                "A NonLinear with jacobian= cannot be differentiated: that takes second derivatives of f. Write f in "
                "JAX."
            )
        linear = self.request.linearised(x).started_at(*stop_gradient((x, lam.ravel()[0])))
        return answers(self.solve(linear, self.solver._for_linear_steps()))

    def __call__(self, found: Any) -> Any:
        return jax.tree.map(jnp.subtract, self._step(self.request.to_internal(found[0]), found[1]), found)

    def response(self, found: Any, change: Any) -> Any:
        # dx = (dS / dx) dx + change
        ours = self.request.to_internal
        along_x = jax.jit(jax.linearize(lambda x: self._step(x, found[1]), ours(found[0]))[1])
        rtol = _DERIVATIVE_RTOL * stop_gradient(outer_tolerances(self.request, self.solver.rtol)[0].residual)
        dx = anderson_solve(lambda v: v - ours(along_x(v)[0]), ours(change[0]), rtol)
        return jax.tree.map(jnp.add, change, along_x(dx))
