"""The default rule with trained priors, against the lambda that the true picture would choose. In float32.

The eight pictures of photos.npz in --data are crops of BSD68 (D. Martin, C. Fowlkes, D. Tal and J. Malik, ICCV 2001).
Nothing was trained or tuned on them. The data are simulated, and picture k has the seed k.
"""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxpgkb as pg

from .common import options, table, workers
from .trained import Job, Ridge, dncnn, jobs, psnr

FUNCTIONS: dict[str, Callable[[Path], tuple[type, Any]]] = {
    "ridge": lambda data: (pg.Regularizer, Ridge.stored(data)),
    "6L": lambda _: (pg.Denoiser, dncnn("6L")),
    "6M": lambda _: (pg.Denoiser, dncnn("6M")),
}
PENALTIES: dict[str, Callable[[], Any]] = {
    "TotalVariation": lambda: pg.TotalVariation((96, 96)),
    "LearnedPenalty": pg.LearnedPenalty.pretrained,
    "RidgeNetwork": pg.RidgeNetwork.pretrained,
}
DENOISER_JOBS = "blur, noise 0.01", "blur, noise 0.04", "half size"
FACTOR, MOST_STEPS = 1.25, 300
"""Between the lambdas that are tried; and the limit of each of those solves."""


class Result(NamedTuple):
    prior: str
    job: str
    picture: int
    status: str
    psnr: float
    best_psnr: float = np.nan
    evaluations: int = 0
    evaluations_if_given: int = 0


def cases(data: Path) -> list[tuple[int, np.ndarray, Job]]:
    pictures = np.float32(np.load(data / "photos.npz")["photos"] / 255)
    return [(k, truth, job) for k, truth in enumerate(pictures) for job in jobs(truth, k)]


def best_psnr(job: Job, M: Any, truth: np.ndarray, lam: float) -> float:
    """By a local search from lam. Each solve starts afresh, and one that diverges counts as the worst."""

    @functools.cache
    def score(i: int) -> float:
        sol = job.solve(M, pg.Tikhonov(pg.Fixed(lam * FACTOR**i), max_steps=MOST_STEPS))
        return np.nan_to_num(psnr(sol.x, truth), nan=-np.inf)

    i = 0
    for direction in 1, -1:
        while abs(i) < 30 and score(i + direction) > score(i) + 0.002:
            i += direction
    return score(i)


def of_function(name: str, data: Path) -> list[Result]:
    (kind, fn), calls, results = FUNCTIONS[name](data), [], []

    def counted(x: Any) -> Any:
        jax.debug.callback(lambda: calls.append(1))
        return fn(x)

    # Each tracing of a callback is a new program, so the solve has a jit of its own.
    compiled = eqx.filter_jit(lambda job, solver: job.solve(kind(counted), solver))

    def solve(job: Job, solver: Any) -> tuple[pg.Solution, int]:
        calls.clear()
        sol = jax.block_until_ready(compiled(job, solver))
        jax.effects_barrier()
        return sol, len(calls)

    for k, truth, job in cases(data):
        if kind is pg.Regularizer or job.name in DENOISER_JOBS:
            sol, evaluations = solve(job, pg.Tikhonov())
            lam = float(sol.lam)
            if_given = solve(job, pg.Tikhonov(pg.Fixed(lam), max_steps=MOST_STEPS))[1]
            best = best_psnr(job, kind(fn), truth, lam)
            results.append(Result(name, job.name, k, sol.status.name, psnr(sol.x, truth), best, evaluations, if_given))
    return results


def of_penalty(name: str, data: Path) -> list[Result]:
    M, results = PENALTIES[name](), []
    for k, truth, job in cases(data):
        sol = job.solve(M)
        best = best_psnr(job, M, truth, float(sol.lam)) if name == "RidgeNetwork" else np.nan
        results.append(Result(name, job.name, k, sol.status.name, psnr(sol.x, truth), best))
    return results


def run(name: str, data: Path) -> list[Result]:
    jax.config.update("jax_enable_x64", False)
    return (of_function if name in FUNCTIONS else of_penalty)(name, data)


def summary(results: list[Result]) -> list[Any]:
    """A row for the pictures of one prior and one job."""
    scores, best, chosen, given = np.transpose([result[4:] for result in results])
    figures = f"{scores.mean():.2f}", f"{best.mean():.2f}", f"{np.max(best - scores):.2f}"
    successes = sum(result.status == "success" for result in results)
    return [*results[0][:2], successes, *figures, f"{chosen.sum() / given.sum():.1f}" if given.any() else ""]


def main() -> None:
    args = options(__doc__, [*FUNCTIONS, *PENALTIES])
    with workers() as pool:
        results = list(itertools.chain(*pool.map(functools.partial(run, data=args.data), args.only)))
    table(
        args.out / "trained-priors-each.md",
        Result._fields,
        [[*r[:4], *(f"{v:.2f}" for v in r[4:6]), *r[6:]] for r in results],
    )
    groups = dict.fromkeys(result[:2] for result in results)
    header = [
        "Prior",
        "Job",
        "Successes",
        "PSNR",
        "At the best lambda",
        "Worst loss",
        "Evaluations, over those if given",
    ]
    table(args.out / "trained-priors.md", header, [summary([r for r in results if r[:2] == key]) for key in groups])


if __name__ == "__main__":
    main()
