"""The conversion of a solver's `Answer` into the user's `Solution`, and the report of its status."""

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

_DELAY_SHARE = 0.02
"""Polling for Ctrl-C may delay an answer by this share of the time that the solve has taken."""
_LONGEST_SLEEP = 0.05
"""Polls are at most this many seconds apart, which bounds the delay after a long solve."""


class Answer(NamedTuple):
    """What a solver finds, in the units of the normalised problem."""

    x: Vector
    lam: Scalar
    criterion: Any
    code: Outcome
    steps: Index
    history: Any
    engine: str
    curve: Curve | None = None
    dof: tuple[Scalar, Scalar] | None = None
    """The degrees of freedom of the fit, and m less that number."""
    normalisation: Normalisation | None = None
    diagnosed: bool = False
    """Whether the residual should be white noise."""


def in_users_units(request: Request, problem: ScaledProblem, answer: Answer) -> Solution:
    """Return the `Solution` for an answer, with any cautions about its residual, and with NaN if the input was
    invalid."""
    fitted = problem.fidelity.fit(answer.x)
    code = answer.code
    curve = answer.curve
    if answer.diagnosed:
        caution = diagnose(*stop_gradient((request.A, problem, fitted.standardised)))
        # An x that rounding has spoilt explains any residual, so that caution stands.
        code = where(code == Code.LOW_PRECISION, code, worst(code, caution))
    code = worst(code, *(flag(rounded, Code.ROUNDED_COORDINATES) for rounded in request.A._roundings()))

    raw_residual_norm = safe_norm(fitted.residual)
    c = fitted.coefficients
    if c is not None and request.complex_data:
        c = join(c.reshape(2, -1))
    x = _users_x(request, problem, answer.x)
    numbers = x, problem.lam_unit * answer.lam, raw_residual_norm, answer.criterion, c
    x, lam, residual_norm, criterion, c = jax.tree.map(lambda v: where(problem.valid, v, np.nan), numbers)

    dof = noise_std = jnp.full_like(lam, np.nan)
    if answer.dof is not None:
        dof = answer.dof[0] + problem.fidelity.covariate_count
        spare = answer.dof[1] / (1 + request.complex_data)
        # noise_std = |r| / sqrt(m - dof)
        size = raw_residual_norm if fitted.weights is None else safe_norm(fitted.standardised)
        noise_std = where(spare > 0, size * lax.rsqrt(where(spare > 0, spare, 1)), np.nan)
    if curve is not None:
        known_at = answer.normalisation and (stop_gradient(lam), answer.normalisation)
        curve = Rescaled(curve.unit, curve.size, curve, problem.lam_unit, known_at)
    history = _users_history(request, problem, answer.history)
    status = Status(code)
    return Solution(
        x, lam, answer.steps, residual_norm, criterion, status, history, answer.engine, curve, dof, noise_std, c
    )


def with_trees(request: Request, solution: Solution) -> Solution:
    """Return the solution with x, and its iterates, in the form of the user's pytree, if the user gave one."""
    if not isinstance(request.x_shape, TreeShape):
        return solution
    history = dataclasses.replace(solution.history, x=request.unravel(solution.history.x, 1))
    return dataclasses.replace(solution, x=request.unravel(solution.x), history=history)


def _users_x(request: Request, problem: ScaledProblem, scaled: Vector) -> Vector:
    """Return x in the user's units. An unknown on a bound stays exactly on it, despite rounding."""
    x = problem.unscaled(scaled)
    bounds = request.arrays.bounds
    if bounds is not None and problem.bounds is not None:
        x = stop_gradient(clip(x, *bounds) - x) + x
        for bound, scaled_bound in zip(bounds, problem.bounds, strict=True):
            x = where(scaled == scaled_bound, bound, x)
    return request.from_internal(x)


def _users_history(request: Request, problem: ScaledProblem, past: History) -> History:
    """Return the history in the user's units."""
    unit = problem.system.unit
    return History(
        unit * past.residual_norm,
        unit / jnp.sqrt(problem.lam_unit) * past.penalty_norm,
        problem.lam_unit * past.lam,
        None if past.x is None else jax.vmap(request.from_internal)(problem.unscaled(past.x)),
    )


def _wait(code: Any) -> None:
    """Wait for `code` by polling, since Python does not respond to Ctrl-C while JAX blocks on an array."""
    start = time.perf_counter()
    while not code.is_ready():
        time.sleep(min(_DELAY_SHARE * (time.perf_counter() - start), _LONGEST_SLEEP))


def raise_or_warn(result: Any, status: Status, stacklevel: int = 5) -> Any:
    """Return `result`, or raise on a failure. A caution gives a warning, unless the status is traced."""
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
