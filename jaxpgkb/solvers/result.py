"""From a solver's `Answer` to the `Solution` that the user gets."""

import dataclasses
import time
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..curves import Curve, Normalisation, Rescaled
from ..operators.inputs import TreeShape
from ..plumbing.arrays import Index, Scalar, Vector, clip, is_concrete, join, safe_norm, stop_gradient, where
from ..problem.checks import diagnose
from ..problem.request import Request
from ..problem.scaled import ScaledProblem
from ..solution import MESSAGES, Code, History, Outcome, Solution, SolveError, SolveWarning, Status, flag, worst

_DELAY, _LONGEST_SLEEP = 0.02, 0.05
"""The share of its time by which looking for Ctrl-C may delay an answer, and the most seconds."""


class Answer(NamedTuple):
    """In the problem's own units."""

    x: Vector
    lam: Scalar
    criterion: Any
    code: Outcome
    steps: Index
    history: Any
    engine: str
    curve: Curve | None = None
    dof: tuple[Scalar, Scalar] | None = None
    """dof and m - dof."""
    normalisation: Normalisation | None = None
    diagnosed: bool = False
    """Whether the residual should be white noise."""


def in_users_units(request: Request, problem: ScaledProblem, answer: Answer) -> Solution:
    fitted, code, curve = problem.fidelity.fit(answer.x), answer.code, answer.curve
    if answer.diagnosed:
        caution = diagnose(*stop_gradient((request.A, problem, fitted.standardised)))
        code = where(code == Code.LOW_PRECISION, code, worst(code, caution))  # a wrong x explains any residual
    code = worst(code, *(flag(rounded, Code.ROUNDED_COORDINATES) for rounded in request.A._roundings()))

    residual_norm, c = safe_norm(fitted.residual), fitted.coefficients
    if c is not None and request.complex_data:
        c = join(c.reshape(2, -1))
    numbers = _users_x(request, problem, answer.x), problem.lam_unit * answer.lam, residual_norm, answer.criterion, c
    x, lam, residual_norm, criterion, c = jax.tree.map(lambda v: where(problem.valid, v, np.nan), numbers)

    dof = noise_std = jnp.full_like(lam, np.nan)
    if answer.dof is not None:
        dof, spare = answer.dof[0] + problem.fidelity.column_count, answer.dof[1] / (1 + request.complex_data)
        size = numbers[2] if fitted.weights is None else safe_norm(fitted.standardised)
        noise_std = where(spare > 0, size * lax.rsqrt(where(spare > 0, spare, 1)), np.nan)
    if curve is not None:
        known_at = answer.normalisation and (stop_gradient(lam), answer.normalisation)
        curve = Rescaled(curve.unit, curve.size, curve, problem.lam_unit, known_at)
    history, status = _users_history(request, problem, answer.history), Status(code)
    return Solution(
        x, lam, answer.steps, residual_norm, criterion, status, history, answer.engine, curve, dof, noise_std, c
    )


def with_trees(request: Request, solution: Solution) -> Solution:
    """With x as the pytree that the user gave, if it is one."""
    if not isinstance(request.x_shape, TreeShape):
        return solution
    history = dataclasses.replace(solution.history, x=request.unravel(solution.history.x, 1))
    return dataclasses.replace(solution, x=request.unravel(solution.x), history=history)


def _users_x(request: Request, problem: ScaledProblem, scaled: Vector) -> Vector:
    x, bounds = problem.unscaled(scaled), request.arrays.bounds
    if bounds is not None and problem.bounds is not None:  # exactly on its bounds, despite rounding
        x = stop_gradient(clip(x, *bounds) - x) + x
        for bound, ours in zip(bounds, problem.bounds, strict=True):
            x = where(scaled == ours, bound, x)
    return request.from_internal(x)


def _users_history(request: Request, problem: ScaledProblem, past: History) -> History:
    unit = problem.system.unit
    return History(
        unit * past.residual_norm,
        unit / jnp.sqrt(problem.lam_unit) * past.penalty_norm,
        problem.lam_unit * past.lam,
        None if past.x is None else jax.vmap(request.from_internal)(problem.unscaled(past.x)),
    )


def _wait(code: Any) -> None:
    """Python hears no Ctrl-C while JAX waits for an array, but it does between looks at one."""
    start = time.perf_counter()
    while not code.is_ready():
        time.sleep(min(_DELAY * (time.perf_counter() - start), _LONGEST_SLEEP))


def raise_or_warn(result: Any, status: Status, stacklevel: int = 5) -> Any:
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
