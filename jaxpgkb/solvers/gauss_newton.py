"""The Gauss-Newton method for a `NonLinear` model, with lambda chosen anew on each linearisation.

The problem is to minimise |f(x) - b|^2 + lam x'Mx, where f has the Jacobian J. A step is

    S(x) = argmin over y of |f(x) + J(x) (y - x) - b|^2 + lam y'My        a linear problem, for any engine
    x = x + t (S(x) - x)                                                  with t from a line search

The answer is a fixed point of S. There x is stationary, and lambda is the rule's choice on the linearisation. The
derivative of the answer is that of the fixed point, so the steps are never differentiated.

Far from the answer, the linearisation is too poor for a rule to be trusted. `Continuation` therefore raises lambda
until the linearised residual falls by no more than a set factor. Once lambda is the rule's own, Anderson's
acceleration combines the last few steps.

The steps end when the error of x, extrapolated from their lengths, meets the tolerance. They also end when they stop
shrinking, or the line search finds no better point, which is a success only if the last step is short.

A model is called simulated if f is a program outside JAX that brings its own Jacobian. A `Runner` makes the loops and
the calls, so that the same steps can run either compiled or in Python.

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
from ..minimisers.accuracy import Tolerance, remaining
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

_MAX_STEPS = 100
"""The default limit on the steps is about ten times what most problems take."""
_FALL = 10**-0.5
"""A linearisation is trusted to reduce the residual's norm to this fraction, and no further."""
_SHORT_STEP = 0.25
"""After a step that was cut below this fraction, the next is trusted only for the square root of the last fall."""
_ANDERSON_DEPTH = 3
"""Anderson's method remembers this many steps. Older steps are from too far away."""
_PATIENCE = 3
"""This many steps that are no shorter than the shortest show that f's own error is all that is left."""
_FORCING = 1e-3
"""The tolerance of a large linear solve is this multiple of the last step's length, so early solves cost less."""
_LOOSEST_RTOL = 1e-3
"""The tolerance of a large linear solve is never looser than this, however long the last step was."""
_LAST_SOLVE_SLACK = 3
"""A linear solve may be the last only if its tolerance is within this factor of the tolerance of Gauss-Newton."""
_AT_FLOOR = 1.1
"""A residual within this factor of its floor counts as held there by continuation."""
_DERIVATIVE_SLACK = 100
"""The iteration for the derivative has a tolerance this many times that for x, which trades accuracy for time."""
_LEAST_VARIATION = 0.01
"""A step is measured against the variation of x about its mean, or against this share of x if that is more."""


def _as_in_rule(name: str) -> Any:
    """Return a property that reads the attribute `name` of the wrapped rule."""
    return property(lambda self: getattr(self.rule, name))


class Continuation(ParameterRule):
    """A rule that takes the larger of two lambdas: the choice of `rule`, and that which meets the residual's `floor`.

    Reference: M. Hanke, Inverse Problems 13, 1997.
    """

    rule: ParameterRule
    floor: Discrepancy

    needs_trace = _as_in_rule("needs_trace")
    thoroughness = _as_in_rule("thoroughness")
    caution = _as_in_rule("caution")
    order = _as_in_rule("order")
    assumes_white = _as_in_rule("assumes_white")
    nullity = _as_in_rule("nullity")
    _is_likelihood = _as_in_rule("_is_likelihood")
    _takes_held_out = _as_in_rule("_takes_held_out")

    def choose(self, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome]:
        lam, code = self.rule.choose(curve, low, high)
        least, floor_code = self.floor.choose(curve, low, high)
        # The floor's slope is negative where the residual is below the floor. If the floor has no root and its slope is
        # negative, even the largest lambda fits too well, and that lambda is taken.
        raised = (least > lam) & ((floor_code == Code.SUCCESS) | (self.floor.slope(curve, least) < 0))
        return where(raised, least, lam), where(raised, floor_code, code)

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


class _GaussNewtonState(NamedTuple):
    """The state that one step of Gauss-Newton hands to the next."""

    point: ModelPoint
    lam: Scalar
    fall: Scalar
    """The next linearisation is trusted to reduce the residual's norm to this fraction."""
    length: Scalar
    """The fraction t of the last step that the line search took."""
    change: Scalar
    """The length of the last S(x) - x, relative to the variation of S(x)."""
    least_change: Scalar
    """The relative length of the shortest step so far."""
    steps_since_shortest: Index
    """The number of steps since `least_change` last fell."""
    past: Anderson
    steps: Index
    code: Outcome
    converged: Flag
    history: History


class _Proposal(NamedTuple):
    """The step that one linearisation proposes, before the line search."""

    solution: Solution
    goal: ModelPoint
    """S(x), and the value of f that the linearisation predicts there."""
    mixed: Vector
    """The point to try first: Anderson's combination of the last steps, or S(x) during continuation."""
    change: Scalar
    """The length of S(x) - x, relative to the variation of S(x)."""
    continued: Flag
    """Whether the predicted residual is near or below the floor. A chosen lambda is then being held above the rule's.
    With a given lambda, this shows that x is still far from the answer."""
    zero_jacobian: Flag
    """Whether the Jacobian is zero."""
    norms: tuple[Scalar, Scalar]
    """The norms of the residual and of the penalty, at the start of the step."""


def _propose(linear: Request, solve: SolveOne, solver: Any, state: _GaussNewtonState) -> _Proposal:
    """Return the step from the `linear` problem, which is solved with a floor under its residual if lambda is
    chosen."""
    x, value = state.point
    misfit = misfit_of_values(linear)
    floor = state.fall * safe_norm(misfit.fit(value).standardised)
    if solver.rule.known is None:
        at_floor = cast(Discrepancy(floor, 1), x.dtype)  # The safety factor is 1.
        solver = solver._with(rule=Continuation(solver.rule, at_floor))
    solution = solve(linear.started_at(x, state.lam), solver)
    y = linear.to_internal(solution.x)
    goal = ModelPoint(y, value + linear.A.mv(y - x))  # y = S(x), and f(x) + J (y - x)
    z = y if linear.arrays.prior_mean is None else y - linear.arrays.prior_mean
    size = jnp.maximum(safe_norm(z - mean(z)), _LEAST_VARIATION * safe_norm(y))
    continued = safe_norm(misfit.fit(goal.value).standardised) < _AT_FLOOR * floor
    mixed = where(continued, y, state.past.mixed(y, y - x))
    zero_jacobian = safe_norm(misfit.A.mv(linear.A.mv(pseudorandom(x.shape, x.dtype)))) == 0
    change = safe_norm(y - x) / safe_divisor(size)
    norms = Objective.of(linear, solution.lam, goal).norms(state.point)
    return _Proposal(solution, goal, mixed, change, continued, zero_jacobian, norms)


def _start(request: Request, solver: Any) -> _GaussNewtonState:
    """Return the state before the first step, at `x0`, or else at `prior_mean`, or else at zero."""
    arrays = request.arrays
    zero = jnp.zeros((), arrays.b.dtype)
    x = next(v for v in (arrays.x0, arrays.prior_mean, jnp.full(request.A.in_shape, zero)) if v is not None)
    x = jnp.nan_to_num(request.clip(x))
    far = zero + jnp.inf
    none = literal(0)
    return _GaussNewtonState(
        point=ModelPoint(x, request.A.mv(x)),
        lam=zero + jnp.nan if arrays.lam0 is None else arrays.lam0,
        fall=zero + _FALL,
        length=zero + 1,
        change=far,
        least_change=far,
        steps_since_shortest=none,
        past=Anderson.empty(_ANDERSON_DEPTH, x),
        steps=none,
        code=none,
        converged=jnp.bool_(False),
        history=History.empty(solver.max_steps or _MAX_STEPS, request.from_internal(x), solver.keep_iterates),
    )


def _linear_solver(request: Request, solver: Any, tolerance: Tolerance, last_change: Scalar) -> tuple[Any, Flag]:
    """Return the solver for the next linear problem, and whether its tolerance is too loose for a last step."""
    inner = solver._for_linear_steps()
    loose = jnp.bool_(False)
    if solves_loosely(request):
        rtol = jnp.maximum(jnp.minimum(_FORCING * last_change, _LOOSEST_RTOL), tolerance.residual)
        inner = inner._with(rtol=rtol, checks_by_refinement=False)
        loose = rtol > _LAST_SOLVE_SLACK * tolerance.residual
    return inner, loose


def _fault(proposal: _Proposal, finite: Flag) -> Outcome:
    """Return any failure that ends the steps. `finite` says whether f is finite at the start of this step."""
    code = proposal.solution.status.code
    # The codes are in order of severity. A linear solve that merely fell short still gives a useful step.
    return worst(
        flag(code > Code.NO_CONVERGENCE, code),
        flag(~finite, Code.NONFINITE_START),
        flag(proposal.zero_jacobian, Code.ZERO_JACOBIAN),
    )


def _convergence(
    state: _GaussNewtonState, change: Scalar, loose: Flag, tolerance: Tolerance, required: Tolerance
) -> tuple[Flag, Index]:
    """Return whether x has converged, given a step of relative length `change`, and the steps since the shortest.

    x has converged if its estimated error meets the `tolerance`, or if the steps have stopped shrinking at a length
    that success allows.
    """
    # The error is the sum of this step and the geometric series that the last two steps begin.
    error = where(loose, jnp.inf, change + remaining(change, state.change))
    steps_since_shortest = where(change < state.least_change, 0, state.steps_since_shortest + 1)
    accurate = error <= tolerance.error
    stagnant = (steps_since_shortest >= _PATIENCE) & (change <= required.error) & (error < jnp.inf)
    return accurate | stagnant, steps_since_shortest


def _step(
    solve: SolveOne, request: Request, solver: Any, run: Runner, state: _GaussNewtonState
) -> tuple[_GaussNewtonState, Solution]:
    """Return the state after one step of Gauss-Newton, and the solution of that step's linear problem."""
    here = state.point
    steps = state.steps + 1
    finite = jnp.all(jnp.isfinite(here.value))
    linear = request.linearised(where(finite, here.x, jnp.nan), here.value)
    tolerance, required = outer_tolerances(request, solver.rtol)
    inner, loose = _linear_solver(request, solver, tolerance, state.change)
    # y = S(x)
    found = run.call(_propose, linear, solve, inner, state)
    solution, y, change = found.solution, found.goal.x, found.change
    fault = _fault(found, finite)
    if request.simulated:  # A simulator's steps are costly, so its Jacobian is tested at the first.
        fault |= flag(jacobian_is_wrong(run, request, linear, here, (steps == 1) & (fault == 0)), Code.WRONG_JACOBIAN)

    arrived, steps_since_shortest = _convergence(state, change, loose, tolerance, required)
    # x = x + t (y - x)
    trial = line_search(
        run, request, linear, solution.lam, here, found.goal, found.mixed, state.length, ~arrived & (fault == 0)
    )
    # A simulator's Jacobian is seldom exact, so a negligible step that f refuses is as near as x can come.
    arrived |= at_its_limit(request, trial) & ~found.continued
    spent = steps == len(state.history.lam)
    ends = arrived | ~trial.accepted | spent
    # As in the other engines, a solve that uses up its steps is no success, however short its last step was.
    converged = ~spent & (arrived | (~trial.accepted & (change <= required.error)))
    fault |= flag(jacobian_is_wrong(run, request, linear, here, ends & (fault == 0)), Code.WRONG_JACOBIAN)
    caution = flag(ends & ~converged, where(spent, Code.STEPS_NOT_SETTLED, Code.LINE_SEARCH_STALLED))

    point = select(trial.accepted, trial.point, here)
    lam = solution.lam.ravel()[0]  # Of several lambdas, the first serves the history and the next warm start.
    norms = select(trial.accepted, trial.norms, found.norms)
    entry = History(norms[0], norms[1], lam, request.from_internal(point.x))
    if solver.progress:
        share = clip(jnp.log(change) / jnp.log(tolerance.error), 0, 1)
        progress.show(steps, share, misfit=norms[0] ** 2, lam=lam)
    return _GaussNewtonState(
        point=point,
        lam=lam,
        fall=where(trial.length < _SHORT_STEP, jnp.sqrt(state.fall), _FALL),
        length=trial.length,
        change=change,
        least_change=jnp.minimum(change, state.least_change),
        steps_since_shortest=steps_since_shortest,
        past=state.past.after(y, y - here.x, ~found.continued),
        steps=steps,
        code=worst(fault, caution),
        converged=converged & (fault == 0),
        history=state.history.with_step(steps, jnp.bool_(True), entry),
    ), solution


def iterate(solve: SolveOne, request: Request, solver: Any, run: Runner = Runner()) -> Solution:
    """Return the solution, with no derivatives.

    If the steps do not converge, x is their last point, or the start if lambda was chosen and the start fits better.
    """

    def step(state: _GaussNewtonState) -> tuple[_GaussNewtonState, Solution]:
        return _step(solve, request, solver, run, state)

    def unfinished(carry: tuple[_GaussNewtonState, Any]) -> Flag:
        return ~carry[0].converged & (carry[0].code == Code.SUCCESS)

    state = _start(request, solver)
    first = state.point
    last = None
    if run.while_loop is lax.while_loop:  # A traced loop needs a placeholder of the solution's type in its carry.
        step = jax.jit(step)
        last = zeros_from(step, state)[1]
    state, last = run.while_loop(unfinished, lambda carry: step(carry[0]), (state, last))
    if solver.progress:
        progress.finish(state.steps)
    fallback = _unconverged_answer(request, solver, first, state)
    x, residual_norm, code = select(
        state.converged, (last.x, last.residual_norm, last.status.code), (*fallback, state.code)
    )
    return dataclasses.replace(
        last, x=x, residual_norm=residual_norm, steps=state.steps, status=Status(code), history=state.history
    )


def _unconverged_answer(
    request: Request, solver: Any, first: ModelPoint, state: _GaussNewtonState
) -> tuple[Vector, Scalar]:
    """Return the x and the residual norm to report if the steps did not converge. A fault in the input gives NaN."""
    last_norm = state.history.residual_norm[state.steps - 1]
    first_norm = safe_norm(misfit_of_values(request).fit(first.value).residual)
    # Lambda changes from step to step, so steps that do not converge may end at a worse fit than they began with.
    start_is_better = (last_norm > first_norm) & (solver.rule.known is None)
    x, residual_norm = select(start_is_better, (first.x, first_norm), (state.point.x, last_norm))
    answer = request.from_internal(x), residual_norm
    # Every code after `WRONG_JACOBIAN` is a fault in the input.
    return jax.tree.map(lambda v: where(state.code > Code.WRONG_JACOBIAN, jnp.nan, v), answer)


def gauss_newton(solve: SolveOne, request: Request, solver: Any) -> Solution:
    """Return the solution for a `NonLinear` model, with the derivatives of the fixed point."""
    solution = iterate(solve, *stop_gradient((request, solver)))
    return eqx.tree_at(answers, solution, root(_FixedPoint(request, solver, solve), answers(solution)))


class _FixedPoint(Condition):
    """The condition S(x) = x. The other fields of the answer are those of the linear solve at x.

    dS / dx holds all that Gauss-Newton leaves out: the second derivatives of f, and how lambda follows the Jacobian.
    """

    request: Request
    solver: Any
    solve: SolveOne = eqx.field(static=True)

    def _step(self, x: Vector, lam: Vector) -> Any:
        """Return S(x), and then the other differentiable fields of the linear solve at x."""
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
        to_internal = self.request.to_internal
        along_x = jax.jit(jax.linearize(lambda x: self._step(x, found[1]), to_internal(found[0]))[1])
        rtol = _DERIVATIVE_SLACK * stop_gradient(outer_tolerances(self.request, self.solver.rtol)[0].residual)
        dx = anderson_solve(lambda v: v - to_internal(along_x(v)[0]), to_internal(change[0]), rtol)
        return jax.tree.map(jnp.add, change, along_x(dx))
