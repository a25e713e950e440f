"""From the last state of an engine to the `Solution` that the user gets."""

import time
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..engines.base import Engine, State
from ..model.diagnosis import diagnose
from ..model.problem import Problem
from ..model.request import Request
from ..plumbing.arrays import Vector, is_concrete, join, safe_norm, stop_gradient
from ..solution import History, Solution
from ..spectral.curve import Rescaled
from ..status import MESSAGES, Code, SolveError, SolveWarning, Status, worst

_DELAY, _LONGEST_SLEEP = 0.02, 0.05
"""The share of its time by which looking for Ctrl-C may delay an answer, and the most seconds."""


def in_users_units(request: Request, problem: Problem, engine: Engine, found: State) -> Solution:
    system, past, fitted = problem.system, found.history, problem.fidelity.fit(found.x)
    residual, code = fitted.standardised, found.code
    if engine.minimises and engine.rule.assumes_white:
        caution = diagnose(*stop_gradient((request.A, problem, residual)))
        code = jnp.where(code == Code.LOW_PRECISION, code, worst(code, caution))  # a wrong x explains any residual

    def unscaled(x: Vector) -> Vector:
        return problem.x_unit * x if problem.centre is None else problem.x_unit * x + problem.centre

    x, c, bounds = unscaled(found.x), fitted.coefficients, request.arrays.bounds
    if bounds is not None and problem.bounds is not None:  # exactly on its bounds, despite rounding
        x = stop_gradient(jnp.clip(x, *bounds) - x) + x
        for bound, scaled in zip(bounds, problem.bounds, strict=True):
            x = jnp.where(found.x == scaled, bound, x)
    c = join(c.reshape(2, -1)) if c is not None and request.complex_data else c
    numbers = request.users(x), problem.lam_unit * found.lam, safe_norm(fitted.residual), found.criterion, c
    x, lam, residual_norm, criterion, c = jax.tree.map(lambda v: jnp.where(problem.valid, v, jnp.nan), numbers)
    history = History(
        system.unit * past.residual_norm,
        system.unit / jnp.sqrt(problem.lam_unit) * past.penalty_norm,
        problem.lam_unit * past.lam,
        None if past.x is None else jax.vmap(request.users)(unscaled(past.x)),
    )
    curve = engine.curve(system, found) if problem.quadratic else None
    known_at = found.normalisation and (stop_gradient(lam), found.normalisation)
    return Solution(
        *(x, lam, found.steps, residual_norm, criterion, Status(code), history, engine.name),
        curve=curve and Rescaled(curve.unit, curve.size, curve, problem.lam_unit, known_at),
        dof=found.dof + problem.fidelity.column_count,
        noise_std=stop_gradient(safe_norm(residual)) / jnp.sqrt(found.residual_dof / (1 + request.complex_data)),
        coefficients=c,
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
