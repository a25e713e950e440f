"""What all solvers share: their options, and the way in and out of a solve."""

import abc
import dataclasses
import time
import warnings
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import progress
from ..arrays import Scalar, Vector, cast, constant, is_concrete, safe_norm
from ..closures import Hoisted
from ..engines.base import Engine, State
from ..inverse.options import CG, Direct
from ..limits import count, number, require_memory_per_sample
from ..model.noise import Noise
from ..model.problem import Problem, pose
from ..model.request import Arrays, Request, read
from ..operators.learned import LearnedPenalty
from ..operators.parts import join
from ..operators.several import Penalties
from ..rules.base import Rule
from ..solution import History, Solution
from ..spectral.curve import Rescaled
from ..status import MESSAGES, Code, SolveError, SolveWarning, Status, flag, worst
from .compiling import compiled
from .diagnosis import diagnose
from .failure import in_any_mode, in_reverse_mode
from .plan import samples_at_once
from .ratios import solve_given, solve_jointly
from .stages import solve_in_stages

_PATIENCE, _LONGEST_SLEEP = 0.02, 0.05
"""The share of its time by which looking for Ctrl-C may delay an answer, and the most seconds."""
_WORK_VECTORS = 20
"""The least that a solve holds beside its bases: CG, the preconditioner and their transforms."""


class Solver(eqx.Module):
    """Options common to every solver. `solver(A, b, M, ...)` is the same call as `solve`."""

    rule: Any
    alpha: Scalar | None
    max_steps: int | None = eqx.field(static=True)
    inner: CG | Direct | None
    keep_iterates: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    economies: ClassVar[str]
    """What a user can do to save memory."""
    minimises: ClassVar[bool] = False
    """Whether x is a minimiser, whatever the steps. Its derivative is then implicit, and a pedestal can go."""

    def __init__(
        self, rule: Rule | None, alpha: Any, max_steps: int | None, inner: Any, keep_iterates: bool, progress: bool
    ) -> None:
        if not isinstance(inner, CG | Direct | None):
            raise TypeError(f"inner must be CG(...), Direct() or None, not {inner!r}.")
        self.rule, self.inner, self.keep_iterates, self.progress = (rule, inner, bool(keep_iterates), bool(progress))
        self.alpha = None if alpha is None else number("alpha", alpha)
        self.max_steps = None if max_steps is None else count("max_steps", max_steps)

    @abc.abstractmethod
    def engine(self, problem: Problem) -> Engine: ...

    @abc.abstractmethod
    def run(self, problem: Problem, engine: Engine) -> State:
        """Solve a checked problem, in its own units."""

    def admit(self, request: Request) -> None:
        """Refuse, before any work, a request that this solver cannot meet."""

    def valid(self) -> Any:
        rule = True if self.rule is None else self.rule.valid()
        return rule if self.alpha is None else rule & jnp.isfinite(self.alpha) & (self.alpha > 0)

    def in_units_of(self, lam: Scalar) -> Self:
        """The solver for a problem whose lambda is counted in multiples of `lam`."""
        new = self.rule and self.rule.in_units_of(lam), None if self.alpha is None else self.alpha / lam
        return eqx.tree_at(lambda solver: (solver.rule, solver.alpha), self, new, is_leaf=lambda x: x is None)

    def _require_rule(self, kind: Any, choices: str) -> None:
        if not isinstance(self.rule, kind):
            given = self.rule.__name__ + " without ()" if isinstance(self.rule, type) else type(self.rule).__name__
            raise ValueError(f"{type(self).__name__} cannot use the rule {given}. It takes {choices}.")

    def __call__(
        self,
        A: Any,
        b: Any,
        M: Any = None,
        *,
        weights: Any = None,
        prior_mean: Any = None,
        bounds: Any = None,
        noise: Noise | None = None,
        whiten: Any = None,
        covariates: Any = None,
        real: bool = False,
        x0: Any = None,
        throw: bool = True,
    ) -> Solution:
        model = {"noise": noise, "whiten": whiten, "covariates": covariates, "real": real, "x0": x0}
        return self.answer(request_for(A, b, M, weights=weights, prior_mean=prior_mean, bounds=bounds, **model), throw)

    def answer(self, request: Request, throw: bool) -> Solution:
        self.admit(request)
        shape = (len(request.M.parts),) if isinstance(request.M, Penalties) else ()
        if self.rule is not None and self.rule.known is not None and jnp.shape(self.rule.known) != shape:
            wanted = f"a number for each of the {shape[0]} Penalties" if shape else "one real number for one M"
            raise ValueError(f"lam must be {wanted}. To try several values, use jax.vmap.")
        solution = compiled(_solve, _layout, request, cast(self, request.arrays.b.dtype))
        return announce(solution, solution.status) if throw else solution


def request_for(A: Any, b: Any, M: Any, *, x0: Any = None, **options: Any) -> Request:
    x0, lam0 = (x0.x, x0.lam) if isinstance(x0, Solution) else (x0, None)
    return read(A, b, M, x0=x0, lam0=lam0, **options)


def _layout(solution: Solution, batch: Any, data: Any, x: Any) -> Solution:
    return dataclasses.replace(jax.tree.map(lambda _: batch, solution), x=x)


def _solve(request: Request, solver: Solver) -> Solution:
    guarded = in_any_mode if solver.minimises else in_reverse_mode

    def one(arrays: Arrays) -> Solution:
        return guarded(Hoisted(lambda: _sample(request, arrays, solver)))

    return request.map(one, at_once=samples_at_once(request))


def _sample(request: Request, arrays: Arrays, solver: Solver) -> Solution:
    inputs = request, arrays, solver
    if isinstance(request.M, LearnedPenalty):
        return solve_in_stages(_solve_one, *inputs)
    if not isinstance(request.M, Penalties):
        return _solve_one(*inputs)
    return (solve_jointly if solver.rule.known is None else solve_given)(_solve_one, *inputs)


def _solve_one(request: Request, arrays: Arrays, solver: Solver) -> Solution:
    problem, code = pose(request, arrays, solver.minimises)
    code = worst(code, flag(~jnp.asarray(solver.valid()), Code.BAD_PARAMETER))
    solver = solver.in_units_of(problem.units.lam)
    engine, (m, n) = solver.engine(problem), request.A.shape
    sound = require_memory_per_sample(
        code == Code.SUCCESS,
        f"{type(solver).__name__} on a {m} x {n} problem",
        engine.storage(m, n) + (_WORK_VECTORS + solver.keep_iterates * engine.max_steps) * n,
        arrays.b.dtype,
        solver.economies,
    )
    problem = dataclasses.replace(problem, sound=sound)
    found = solver.run(problem, engine)
    if solver.progress:
        progress.finish(found.steps)
    return _solution(request, problem, arrays, engine, found._replace(code=jnp.where(sound, found.code, code)))


def _solution(request: Request, problem: Problem, arrays: Arrays, engine: Engine, found: State) -> Solution:
    """What was found, in the user's units."""
    system, units, past, fitted = problem.system, problem.units, found.history, problem.fidelity.fit(found.x)
    residual, code = fitted.standardised, found.code
    if engine.minimises and engine.rule.assumes_white:
        doubt = diagnose(*constant((request.A, problem, residual)))
        code = jnp.where(code == Code.LOW_PRECISION, code, worst(code, doubt))  # a wrong x explains any residual
    status = Status(code)

    def restore(x: Vector) -> Vector:
        return units.x * x if problem.centre is None else units.x * x + problem.centre

    x, c = restore(found.x), fitted.coefficients
    if arrays.bounds is not None and problem.bounds is not None:  # exactly on its bounds, despite rounding
        x = constant(jnp.clip(x, *arrays.bounds) - x) + x
        for bound, scaled in zip(arrays.bounds, problem.bounds, strict=True):
            x = jnp.where(found.x == scaled, bound, x)
    c = join(c.reshape(2, -1)) if c is not None and request.complex_data else c
    numbers = request.users(x), units.lam * found.lam, safe_norm(fitted.residual), found.criterion, c
    x, lam, residual_norm, criterion, c = jax.tree.map(lambda v: jnp.where(problem.sound, v, jnp.nan), numbers)
    history = History(
        system.unit * past.residual_norm,
        system.unit / jnp.sqrt(units.lam) * past.penalty_norm,
        units.lam * past.lam,
        None if past.x is None else jax.vmap(request.users)(restore(past.x)),
    )
    curve = engine.curve(system, found) if problem.quadratic else None
    dof = found.freedom.dof + (0 if problem.fidelity.columns is None else len(problem.fidelity.columns))
    noise_std = constant(safe_norm(residual)) / jnp.sqrt(found.freedom.slack / (1 + request.complex_data))
    return Solution(
        *(x, lam, found.steps, residual_norm, criterion, status, history, engine.name),
        curve=curve and Rescaled(curve.unit, curve.size, curve, units.lam),
        dof=dof,
        noise_std=noise_std,
        coefficients=c,
    )


def _wait(code: Any) -> None:
    """Python hears no Ctrl-C while JAX waits for an array, but it does between looks at one."""
    start = time.perf_counter()
    while not code.is_ready():
        time.sleep(min(_PATIENCE * (time.perf_counter() - start), _LONGEST_SLEEP))


def announce(result: Any, status: Status, stacklevel: int = 5) -> Any:
    """Raise on a failure. Warn of a caution too, unless the status is traced."""
    if not is_concrete(status.code) or not status.code.is_fully_addressable:
        index = jnp.max(status.code)
        return eqx.branched_error_if(result, Status(index).failed, index, [MESSAGES[c] for c in Code])
    _wait(status.code)
    code = Code(np.asarray(status.code).max())
    bad = np.argwhere(np.asarray(status.code) == code).tolist()
    where = f" (Samples {bad[:8]} of the stack.)" if status.code.ndim else ""
    if code >= Code.NO_CONVERGENCE:
        raise SolveError(MESSAGES[code] + where)
    if code != Code.SUCCESS:
        warnings.warn(MESSAGES[code] + where, SolveWarning, stacklevel=stacklevel)
    return result
