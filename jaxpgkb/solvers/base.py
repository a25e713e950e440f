"""The base class of the solvers: their common options, and the route from a request to a solution.

`Solver.answer` validates a request and compiles `_solve_stack`. For each sample, `_solve_sample` picks any outer
method: Gauss-Newton, the stages of a `LearnedPenalty`, or the search for several lambdas. All of them end in
`_solve_one`, which normalises the problem and calls `Solver.run`.

Some choices of engine depend on the values of the arrays. An eager call sees those values before it compiles
anything. A traced call must give the same answer, so it holds both solves, and `either` runs the one that applies.
"""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..curves import Curve
from ..derivatives.failure import in_any_mode, in_reverse_mode
from ..linear.preconditioners import CG, Direct
from ..operators.convolution import has_symmetric_kernels
from ..plumbing import progress
from ..plumbing.arrays import Flag, Scalar, Vector, cast, select, when, where, zeros_from
from ..plumbing.closures import Hoisted
from ..plumbing.limits import count, holds_subclass, number, require_memory_per_sample
from ..plumbing.rewriting import fast_convolution
from ..problem.arguments import read, takes_keywords
from ..problem.fidelity import unmasked
from ..problem.normalise import normalise
from ..problem.request import Request
from ..problem.scaled import ScaledProblem
from ..rules.base import ParameterRule, Rule
from ..solution import Code, Solution, flag, worst
from .compiling import compiled, is_eager, unsplit
from .gauss_newton import gauss_newton, iterate
from .line_search import Runner, python_while_loop
from .plan import samples_at_once, symmetry_matters
from .result import Answer, in_users_units, raise_or_warn, with_trees
from .several import solve_given, solve_in_stages, solve_jointly

_WORK_VECTORS = 20
"""A solve holds at least this many vectors beside its bases, for CG, the preconditioner and their transforms."""


def either(first: Flag, solve_first: Callable[[], Solution], solve_second: Callable[[], Solution]) -> Solution:
    """Return the result of `solve_first` if `first` is true, and otherwise that of `solve_second`.

    Only one solve runs. The result always names the engine of `solve_second`, which serves any values.
    """
    solves = Hoisted(solve_first), Hoisted(solve_second)
    a, b = (
        when(flag, functools.partial(solve), zeros_from(solve))
        for flag, solve in zip((first, ~first), solves, strict=True)
    )
    curve = None
    if a.curve is not None and b.curve is not None:
        unit, size = select(first, (a.curve.unit, a.curve.size), (b.curve.unit, b.curve.size))
        curve = _Either(unit, size, first, a.curve, b.curve)
    rows = max(len(a.history.lam), len(b.history.lam))

    def comparable(solution: Solution) -> Solution:
        history = jax.tree.map(lambda v: _padded(v, rows), solution.history)
        return dataclasses.replace(solution, history=history, engine=b.engine, curve=None)

    return dataclasses.replace(select(first, comparable(a), comparable(b)), curve=curve)


def _padded(v: Vector, rows: int) -> Vector:
    """Return a column of a history, padded with NaN to this many rows."""
    return jnp.pad(v, [(0, rows - len(v)), *(v.ndim - 1) * [(0, 0)]], constant_values=np.nan)


def _chosen(method: str) -> Any:
    """Return a method of `_Either` that calls `method` on both curves, and selects the result that applies."""
    return lambda self, lam: select(self.first, *(getattr(curve, method)(lam) for curve in (self.a, self.b)))


class _Either(Curve):
    """The curve `a` if `first` is true, and otherwise the curve `b`."""

    first: Flag
    a: Curve
    b: Curve

    misfit = _chosen("misfit")
    penalty = _chosen("penalty")
    dof = _chosen("dof")
    residual_dof = _chosen("residual_dof")
    normalisation = _chosen("normalisation")


class Solver(eqx.Module):
    """Options common to every solver. `solver(A, b, M, ...)` is the same call as `solve`."""

    rule: Any
    alpha: Scalar | None
    max_steps: int | None = eqx.field(static=True)
    inner: CG | Direct | None
    keep_iterates: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    budgeted: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether `max_steps` was given as `steps`, so that running out of them is a success."""
    economies: ClassVar[str]
    """The advice on how to save memory, for the error that refuses a problem as too large."""
    minimises: ClassVar[bool] = False
    """Whether x is a minimiser, whatever the steps. Its derivative is then implicit, and an offset can be removed."""

    def __init__(
        self,
        rule: Rule | None,
        alpha: Any,
        max_steps: int | None,
        inner: Any,
        keep_iterates: bool,
        progress: bool,
        steps: int | None = None,
    ) -> None:
        if steps is not None and max_steps is not None:
            raise ValueError("Give steps, whose result is accepted, or max_steps, at which a solve fails; not both.")
        if not isinstance(inner, CG | Direct | None):
            raise TypeError(f"inner must be CG(...), Direct() or None, not {inner!r}.")
        self.rule = rule
        self.inner = inner
        self.keep_iterates = bool(keep_iterates)
        self.progress = bool(progress)
        self.alpha = None if alpha is None else number("alpha", alpha)
        self.max_steps = None if max_steps is None else count("max_steps", max_steps)
        self.budgeted = steps is not None
        if steps is not None:
            self.max_steps = count("steps", steps)

    @abc.abstractmethod
    def run(self, problem: ScaledProblem, request: Request) -> Answer:
        """Return the answer to a validated problem, in the units of that normalised problem."""

    def _within_memory(self, problem: ScaledProblem, request: Request, storage: int, max_steps: int) -> ScaledProblem:
        """Return the problem, unless solving it would take more memory than there is."""
        m, n = request.A.shape
        what = f"{type(self).__name__} on a {m} x {n} problem"
        numbers = storage + _WORK_VECTORS * n + self.keep_iterates * max_steps * n
        dtype = request.arrays.b.dtype
        valid = require_memory_per_sample(problem.valid, what, numbers, dtype, self.economies, request.devices)
        return dataclasses.replace(problem, valid=valid)

    @abc.abstractmethod
    def _for_estimates(self, rule: ParameterRule, rtol: float | None) -> "Solver":
        """Return the solver for the estimates from which a `LearnedPenalty` makes its M."""

    @property
    def _may_scale_leaves(self) -> bool:
        """Whether the answer, and the work, are free of the units in which the leaves of x are given."""
        return False

    def admit(self, request: Request) -> None:
        """Refuse, before any work, a request that this solver cannot meet."""

    def valid(self) -> Any:
        """Return whether the numbers in the solver and in its rule are in range."""
        rule = True if self.rule is None else self.rule.valid()
        return rule if self.alpha is None else rule & jnp.isfinite(self.alpha) & (self.alpha > 0)

    def in_units_of(self, lam: Scalar) -> Self:
        """Return the solver for a problem whose lambda is counted in multiples of `lam`."""
        new = self.rule and self.rule.in_units_of(lam), None if self.alpha is None else self.alpha / lam
        return eqx.tree_at(lambda solver: (solver.rule, solver.alpha), self, new, is_leaf=lambda x: x is None)

    def _with(self, **fields: Any) -> Self:
        """Return a copy with these fields replaced, and with no validation."""
        new = copy.copy(self)
        vars(new).update(fields)
        return new

    def _for_linear_steps(self) -> Self:
        """Return the solver for the linearisations of a `NonLinear`, without the options meant for Gauss-Newton."""
        return self._with(max_steps=None, keep_iterates=False, progress=False)

    def _require_rule(self, kind: Any, choices: str) -> None:
        if not isinstance(self.rule, kind):
            given = self.rule.__name__ + " without ()" if isinstance(self.rule, type) else type(self.rule).__name__
            raise ValueError(f"{type(self).__name__} cannot use the rule {given}. It takes {choices}.")

    @takes_keywords
    def __call__(self, A: Any, b: Any, M: Any = None, *, throw: bool = True, **options: Any) -> Solution:
        request = read(A, b, M, **options)
        return with_trees(request, self.answer(request, throw))

    def answer(self, request: Request, throw: bool) -> Solution:
        """Return the solution to a request, with x as an array even if the user gave a pytree."""
        self.admit(request)
        lam = self.rule and self.rule.known
        shape = request.M._lambda_shape
        if lam is not None and jnp.shape(lam) != shape:
            wanted = f"a number for each of the {shape[0]} Penalties" if shape else "one real number for one M"
            raise ValueError(f"lam must be {wanted}. To try several values, use jax.vmap.")
        if request.model is not None and (not self.minimises or request.M._is_learned):
            refused = "LearnedPenalty" if self.minimises else type(self).__name__
            raise ValueError(f"A NonLinear cannot be combined with {refused}. Use Tikhonov, with a fixed M.")
        solver = cast(self, request.arrays.b.dtype)
        if request.simulated and is_eager((request, solver)):
            solution = iterate(_solve_sample, request, solver, Runner(python_while_loop, _compiled_step))
        else:
            solution = compiled(_solve_stack, layout_of_solution, request, solver)
        return raise_or_warn(solution, solution.status) if throw else solution


def layout_of_solution(solution: Solution, batch: Any, data: Any, x: Any) -> Solution:
    """Return the specs of a `Solution`, whose fields but x are split only by sample. This function is a `Layout`."""
    return dataclasses.replace(jax.tree.map(lambda _: batch, solution), x=x)


def _compiled_step(fn: Any, *args: Any) -> Any:
    return compiled(fn, unsplit, *args)


def _solve_stack(request: Request, solver: Solver) -> Solution:
    """Return the solutions for all samples, with their derivatives guarded against a failed solve."""
    guarded = in_any_mode if solver.minimises else in_reverse_mode
    # A user's functions were rewritten as they were traced. The methods of a subclass are first traced here.
    rewrites = [fast_convolution] if request.M._is_learned or holds_subclass(request) else []

    def one(sample: Request) -> Solution:
        return guarded(Hoisted(lambda: _solve_by_values(sample, solver), rewrites=rewrites))

    return request.map(one, at_once=samples_at_once(request))


def _solve_by_values(request: Request, solver: Solver) -> Solution:
    """Return the result of `_solve_sample`, by the engine that an eager call would choose from the arrays' values."""

    def solve(request: Request) -> Callable[[], Solution]:
        return lambda: _solve_by_values(request, solver)

    noise = request.noise
    b, weights = request.arrays.b, request.arrays.weights
    if noise is not None and noise.gaussian and (request.M._is_quadratic or request.M._is_learned):
        needs_no_model = jnp.logical_not(noise.for_data(b, unmasked(request.A, weights)).reweights)
        least_squares = dataclasses.replace(request, noise=None)
        return either(needs_no_model, solve(least_squares), lambda: _solve_sample(request, solver))
    if solver.minimises and symmetry_matters(request, solver.rule, solver.inner):
        symmetric = request.with_bases(request.bases_of_a[1])
        return either(has_symmetric_kernels(request.A), solve(symmetric), lambda: _solve_sample(request, solver))
    return _solve_sample(request, solver)


def _solve_sample(request: Request, solver: Solver) -> Solution:
    """Return the solution for one sample, by the outer method that its model and its penalty need, if any."""
    if request.model is not None:
        return gauss_newton(_solve_sample, request, solver)
    if request.M._is_learned:
        return solve_in_stages(_solve_one, request, solver)
    if request.M._lambda_shape:
        return (solve_jointly if solver.rule.known is None else solve_given)(_solve_one, request, solver)
    return _solve_one(request, solver)


def _solve_one(request: Request, solver: Solver) -> Solution:
    """Return the solution for one b, a linear A, and a fixed M that has one lambda."""
    problem, code = normalise(request, solver.minimises, solver._may_scale_leaves)
    code = worst(code, flag(~jnp.asarray(solver.valid()), Code.BAD_PARAMETER))
    problem = dataclasses.replace(problem, valid=code == Code.SUCCESS)
    answer = solver.in_units_of(problem.lam_unit).run(problem, request)
    if solver.progress:
        progress.finish(answer.steps)
    return in_users_units(request, problem, answer._replace(code=where(problem.valid, answer.code, code)))
