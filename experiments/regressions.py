"""Three solves beside the same in two earlier versions, in one run: the last release, and the fastest before it."""

import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

import jaxpgkb as pg

from .common import RELEASE, distance, in_own_process, in_release, options, table, timed

EARLIER = "c25d34e"


def tomography(_: str) -> tuple[float, float]:
    """The seconds and the error, as for the others."""
    p = pg.problems.tomography(128, 60)
    sol, seconds = timed(lambda: pg.solve(p.A, p.b, p.M, bounds=(0, None)), 5)
    return seconds, float(p.error(sol.x))


def bars(data: str) -> tuple[float, float]:
    """The error is 1 less the correlation with the truth, which lies up to half a voxel off."""
    b, psf, truth = (jnp.asarray(np.load(f"{data}/bars.npz")[name], jnp.float32) for name in ("b", "psf", "x_true"))
    A, M = pg.Convolution(psf / psf.sum(), b.shape, "periodic"), pg.TotalVariation(b.shape)
    warnings.simplefilter("ignore", pg.SolveWarning)
    sol, seconds = timed(lambda: pg.solve(A, b, M, bounds=(0, None), noise=pg.Poisson()), 5)
    shifts = itertools.product((-0.5, 0, 0.5), repeat=3)
    shifted = (scipy.ndimage.shift(np.asarray(sol.x), shift, order=1, mode="grid-wrap") for shift in shifts)
    return seconds, 1 - max(float(np.corrcoef(x.ravel(), truth.ravel())[0, 1]) for x in shifted)


def spectra(_: str) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", True)
    p = pg.problems.shaw(100)
    b = jnp.asarray(p.b + 0.01 * np.random.default_rng(0).standard_normal((1000, 100)))
    sol, seconds = timed(lambda: pg.solve(p.A, b, p.M), 5)
    return seconds, distance(sol.x, np.tile(p.x_true, (1000, 1)))


def main() -> None:
    args = options(__doc__)
    jobs: dict[str, Any] = {"Tomography, 128 x 128, x >= 0": tomography, "1,000 spectra of 100 points": spectra}
    if args.data is not None:
        jobs["`bars.npz`: counts in a volume"] = bars
    rows, data = [], str(args.data and args.data.resolve())
    for name, job in jobs.items():
        runs = [in_own_process(job, data), *(in_release(job, data, commit=commit) for commit in (RELEASE, EARLIER))]
        rows.append([name, *(f"{seconds:.2f} ({error:.4f})" for seconds, error in runs)])
    table(args.out / "regressions.md", ["Seconds (error)", "Now", RELEASE, EARLIER], rows)


if __name__ == "__main__":
    main()
