"""MRI off the grid, by slices and in time, in float32. The scans are simulated by exact sums on a finer grid.

`quality` sets the default rule beside the lambda that the true picture would choose. `speed` sets a solve at a known
lambda beside textbook CG and sigpy, each run until it is as near the minimiser as ours is.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import scipy.sparse.linalg

import jaxpgkb as pg
from jaxpgkb.solvers import compiling

from .common import gallery, options, table, timed
from .scans import SCANS, Scan, at_points, radial, spiral, variation

SIDE, CASES = 96, list(itertools.product(["shepp_logan_phantom", "coins"], [0.004, 0.02]))
"""Each case is a picture and the deviation of the noise. The pictures reach 1."""
LARGE_SIDE, COILS = 256, 8


def error(x: Any, truth: Any) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def excesses(scan: Scan, M: Any, sol: pg.Solution, *references: np.ndarray) -> list[float]:
    """For each reference, the solution's error over that of the best lambda, which is sought by factors of 1.5."""

    @functools.cache
    def x_at(step: int) -> Any:
        solver = pg.Tikhonov(pg.Fixed(sol.lam * 1.5**step))
        return (pg.solve(scan.A, scan.b, M, solver, x0=sol.x) if step else sol).x

    def excess(reference: np.ndarray) -> float:
        step = 0
        for direction in 1, -1:
            while abs(step) < 15 and error(x_at(step + direction), reference) < error(x_at(step), reference):
                step += direction
        return error(sol.x, reference) / error(x_at(step), reference)

    return [*map(excess, references)]


def quality(out: Path) -> None:
    rows, pictures = [], {}
    for kind, make in SCANS.items():
        errors, worst, gains = [], np.ones(2), []
        for seed, (picture, noise) in enumerate(CASES):
            scan = make(SIDE, picture, noise, seed=seed)
            sol = pg.solve(scan.A, scan.b, M := variation(scan.A.in_shape, kind))
            errors.append(error(sol.x, scan.truth))
            worst = np.maximum(worst, excesses(scan, M, sol, scan.truth, scan.pixel_means))
            if "cine" in kind:
                apart = pg.solve(scan.A, scan.b, variation(scan.A.in_shape, "slices"))
                gains.append(error(apart.x, scan.truth) / errors[-1])
            pictures.setdefault(kind, np.abs(sol.x).reshape(-1, SIDE, SIDE)[0])
        coupling = f"{min(gains):.1f} to {max(gains):.1f}" if gains else ""
        rows.append([kind, f"{min(errors):.3f} to {max(errors):.3f}", *(f"{v:.2f}" for v in worst), coupling])
        print(*rows[-1], flush=True)
    gallery(out / "scans.png", pictures, vmin=0, vmax=1)
    table(out / "mri.md", ["Scan", "Error", "Worst excess", "For the pixel means", "Frames apart"], rows)


def _products(solve: Callable[[], Any]) -> int:
    """How many products with A or A' a solve makes. One with A'A counts as two, though it costs less than one."""
    counts: list[int] = []

    def counted(name: str, worth: int) -> Any:
        method = getattr(pg.Sense, name)

        def count(A: pg.Sense, x: Any) -> Any:
            jax.debug.callback(lambda _: counts.append(worth), x.ravel()[0])
            return method(A, x)

        return mock.patch.object(pg.Sense, name, count)

    uncached = mock.patch.object(compiling, "_program", compiling._program.__wrapped__)
    with counted("mv", 1), counted("rmv", 1), counted("_normal", 2), uncached:
        jax.clear_caches()
        jax.block_until_ready(solve())
        jax.effects_barrier()
    jax.clear_caches()
    return sum(counts)


def _iterates_of_cg(scan: Scan, lam: float, steps: int = 1000) -> list[np.ndarray]:
    """Those of SciPy's CG on the normal equations, in float64, until it has converged."""
    with jax.enable_x64(True):
        A = pg.Sense(np.complex128(scan.A.coils), points=np.float64(scan.A.points)).prepared()
        shape, normal, found = A.in_shape, jax.jit(lambda A, x: A._normal(x) + lam * x), []
        G = scipy.sparse.linalg.LinearOperator(
            2 * A.shape[1:], lambda x: np.array(normal(A, x.reshape(shape))).ravel(), dtype=complex
        )
        rhs = np.ravel(A.H @ np.complex128(scan.b))
        scipy.sparse.linalg.cg(G, rhs, rtol=1e-9, maxiter=steps, callback=lambda x: found.append(x.reshape(shape) + 0))
    return found


def _sigpy_seconds(scan: Scan, lam: float, steps: int, **options: Any) -> tuple[np.ndarray, float]:
    import sigpy.mri

    maps, coordinates = np.asarray(scan.A.coils), np.asarray(scan.A.points) * LARGE_SIDE
    A = sigpy.linop.NUFFT(maps.shape, coordinates, **options) * sigpy.linop.Multiply(maps.shape[1:], maps)

    def run(steps: int) -> np.ndarray:
        return sigpy.app.LinearLeastSquares(A, scan.b, lamda=lam, max_iter=steps, show_pbar=False).run()

    run(1)  # This compiles its kernels.
    return timed(lambda: run(steps), 1, warm=False)


def _speeds() -> Iterator[list[Any]]:
    trajectories = {"Radial": radial(LARGE_SIDE, 128), "Spiral": spiral(LARGE_SIDE, 16)}
    for name, points in trajectories.items():
        scan = at_points(points, LARGE_SIDE, "coins", 0.01, COILS)
        lam = float(pg.solve(scan.A, scan.b).lam)
        solve = functools.partial(pg.solve, scan.A, scan.b, None, pg.Tikhonov(pg.Fixed(lam)))
        products, first = _products(solve), timed(solve, 1, warm=False)[1]
        sol, seconds = timed(solve, 2, warm=False)
        *iterates, minimiser = _iterates_of_cg(scan, lam)

        def steps_to(accuracy: float, iterates: Any = iterates, minimiser: Any = minimiser) -> int:
            return 1 + next(k for k, x in enumerate(iterates) if error(x, minimiser) <= accuracy)

        accuracy = error(sol.x, minimiser)
        # sigpy's transform has only two digits by default, so it is stopped once more steps would gain it nothing.
        limit = error(_sigpy_seconds(scan, lam, steps_to(3e-3), toeplitz=True)[0], minimiser)
        theirs = [_sigpy_seconds(scan, lam, steps_to(max(limit, accuracy)), toeplitz=t)[1] for t in (False, True)]
        cg_products = 2 * steps_to(accuracy) + 1
        ratios = [
            f"{products / cg_products:.2f}",
            f"{seconds:.2g}",
            f"{first:.2g}",
            *(f"{seconds / t:.2f}" for t in theirs),
        ]
        yield [name, f"{accuracy:.0e}", products, *ratios, f"{limit:.0e}"]


def speed(out: Path) -> None:
    header = ["Scan", "Accuracy", "Products", "Over CG's", "Seconds", "First call", "Over sigpy's", "With its Toeplitz"]
    table(out / "mri-speed.md", [*header, "Its accuracy"], list(_speeds()))


PARTS = {part.__name__: part for part in (quality, speed)}


def main() -> None:
    args = options(__doc__, list(PARTS))
    jax.config.update("jax_enable_x64", False)
    for name in args.only:
        PARTS[name](args.out)


if __name__ == "__main__":
    main()
