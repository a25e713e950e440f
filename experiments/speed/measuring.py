"""The timing of one job."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpgkb as pg

from ..common import distance, timed
from .programs import PROGRAMS
from .solves import SOLVES, Solve

_STEPS = sorted({round(2 ** (k / 2)) for k in range(23)})


class Times(NamedTuple):
    first: float
    warm: float


class Result(NamedTuple):
    ours: Times
    theirs: Times
    choosing: Times | None = None
    """Ours, with lambda chosen."""
    matched: bool = True
    """Whether the user's program reached our error."""


def _times(fn: Callable[[], Any]) -> tuple[Any, Times]:
    jax.clear_caches()
    first = timed(fn, 1, warm=False)[1]
    result, second = timed(fn, 1, warm=False)
    repeats = min(int(0.5 / second), 20)
    return result, Times(first, min(second, timed(fn, repeats, warm=False)[1]) if repeats else second)


def _of_solve(job: Solve) -> Result:
    sol, choosing = _times(lambda: job.ours(pg.Tikhonov()))
    lam = jnp.median(sol.lam)
    known, ours = _times(lambda: job.ours(pg.Tikhonov(pg.Fixed(lam))))
    assert not np.any(sol.status.failed | known.status.failed)

    program, goal, errors = jax.jit(job.theirs), 1.02 * distance(known.x, job.truth), {}
    for steps in _STEPS:
        errors[steps] = np.nan_to_num(distance(program(job.b, lam, steps), job.truth), nan=np.inf)
        if errors[steps] <= goal or steps > 4 * min(errors, key=errors.__getitem__) + 30:
            break
    steps = min(errors, key=errors.__getitem__)
    return Result(ours, _times(lambda: program(job.b, lam, steps))[1], choosing, errors[steps] <= goal)


def measure(name: str, size: int) -> Result:
    if name in SOLVES:
        return _of_solve(SOLVES[name][0](size))
    ours, theirs = PROGRAMS[name][0](size)
    return Result(_times(ours)[1], _times(theirs)[1])
