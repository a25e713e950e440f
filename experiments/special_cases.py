"""What each special case in `plan` is worth: a job from the manual, timed with it and without it."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import jaxpgkb as pg
from jaxpgkb.solvers.compiling import _program

from .common import defocus, options, table, timed

Job = Callable[[], Any]
SIDE = 256
rng = np.random.default_rng(0)


def framed(M: Any) -> Job:
    p = pg.problems.snapshot(SIDE, radius=4)
    return lambda: pg.solve(p.A, p.b, M(p.A.in_shape), throw=False)


def edge_weights(data: Any) -> Job:
    p = defocus(data)
    return lambda: pg.solve(p.A, p.b, p.M, throw=False)


def hole() -> Job:
    seen = np.ones((96, 96))
    seen[24:72, 24:72] = 0
    b, M = pg.problems.photograph(96) + 0.02 * rng.standard_normal(seen.shape), pg.GradientPenalty(seen.shape, 2)
    return lambda: pg.posterior(pg.Identity(b.shape), b, M, pg.Tikhonov(pg.Fixed(0.1)), weights=seen, throw=False)


def cases(data: Any) -> dict[str, tuple[str, Any, Callable[[], Job]]]:
    """For each: what to replace, with what, and the job."""
    return {
        "UnknownBoundary": ("solvers.plan._has_unknown_boundary", lambda _: False, lambda: framed(pg.GradientPenalty)),
        "Circulant": ("solvers.plan.Circulant.suits", lambda *_: False, lambda: framed(pg.TotalVariation)),
        "texture": ("linear.preconditioners.is_uniform", lambda _: True, lambda: edge_weights(data)),
        "multilevel": ("solvers.plan.with_coarse_levels", lambda precondition, *_: precondition, hole),
    }


def main() -> None:
    args, rows = options(__doc__, list(cases(None))), []
    for name in args.only:
        target, replacement, make = cases(args.data)[name]
        job = make()
        on, seconds = timed(job, 1)
        _program.cache_clear()
        with mock.patch(f"jaxpgkb.{target}", replacement):
            off, without = timed(job, 1)
        _program.cache_clear()
        rows.append([f"`{name}`", seconds, without / seconds, on.status.name, off.status.name])
    table(args.out / "special-cases.md", ["Case", "Seconds", "Without it, times", "Status", "Without it"], rows)


if __name__ == "__main__":
    main()
