"""Error bars and the evidence, against dense formulas and against truths drawn from the prior."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize
import skimage.color
import skimage.data

import jaxpgkb as pg

from .common import options, table, timed

Rows = Iterator[list[Any]]
EVIDENCE, CAMERA = pg.Tikhonov(pg.Evidence()), skimage.data.camera() / 255


def _holed(n: int, boundary: Any = "zero") -> tuple[pg.Operator, Any, pg.Operator, np.ndarray]:
    p = pg.problems.observe(
        pg.Convolution(pg.problems.gaussian_psf(1.5, 6), (n, n), boundary), pg.problems.photograph(n)
    )
    i, j = np.ogrid[:n, :n]
    return p.A, p.b, p.M, 1.0 * ((i - n / 2) ** 2 + (j - n / 3) ** 2 > (n / 7) ** 2)


def deviations(_: Path | None) -> Rows:
    A, b, M, weights = _holed(60)
    post, rows = pg.posterior(A, b, M, weights=weights), np.asarray(A.to_dense())[weights.ravel() > 0]
    exact = post.noise_std * np.sqrt(np.diag(np.linalg.inv(rows.T @ rows + post.solution.lam * M.to_dense())))
    error = np.sqrt(np.mean((post.std.ravel() / exact - 1) ** 2))
    yield ["`std` with no matrix, 60 x 60 with a hole: root mean square error", f"{error:.1%}"]
    n = 20_000
    jobs = {
        "256 x 256 with a hole": _holed(256),
        "256 x 256, reflecting": (*_holed(256, "reflect")[:3], None),
        "20,000 points of a signal": (pg.Identity(n), CAMERA.ravel()[:n], pg.GradientPenalty(n, 2), None),
        "n = 500": (*(getattr(pg.problems.shaw(500), name) for name in "AbM"), None),
    }
    for label, (*problem, weights) in jobs.items():
        (sol, one), (_, both) = (
            timed(lambda f=f, p=problem, w=weights: f(*p, weights=w, throw=False), 1) for f in (pg.solve, pg.posterior)
        )
        yield [f"`posterior` over `solve`, {label} ({sol.engine})", f"{both / one:.1f}"]


def _field(rng: np.random.Generator, n: int, precision: Any) -> np.ndarray:
    """A draw whose precision is a function of the eigenvalues of the reflecting Laplacian."""
    line = 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2
    return scipy.fft.idctn(rng.standard_normal((n, n)) / np.sqrt(precision(line + line[:, None])), norm="ortho")


def _covered(post: pg.Posterior, truth: Any) -> float:
    low, high = post.interval(0.95)
    return float(np.mean((low <= truth) & (truth <= high)))


def coverage(_: Path | None) -> Rows:
    rng, (A, _b, _M, weights), M = np.random.default_rng(0), _holed(48), pg.MaternPenalty((48, 48), 5.0, 1.0)
    shares = []
    for x in (_field(rng, 48, lambda s: (1 + 12.5 * s) ** 2) for _ in range(12)):
        b = A @ x + 0.01 * rng.standard_normal(x.shape)
        shares.append([_covered(pg.posterior(A, b, M, s, weights=weights), x) for s in (EVIDENCE, pg.Tikhonov())])
    yield [
        "Coverage of 95%: 12 fields from the prior, with a hole",
        "{:.1%}; by `GCV` {:.1%}".format(*np.mean(shares, 0)),
    ]
    for name in ("shaw", "phillips", "gravity", "heat", "deriv2"):
        draws = [getattr(pg.problems, name)(100, noise=0.01, seed=seed) for seed in range(10)]
        free, bounded = (
            np.mean([_covered(pg.posterior(p.A, p.b, p.M, EVIDENCE, bounds=v, throw=False), p.x_true) for p in draws])
            for v in (None, (0, None))
        )
        yield [f"Coverage on `{name}`, 1% noise", f"{free:.0%}; with x >= 0, {bounded:.0%}"]
    A, b, M, weights = _holed(128)
    for penalty in (M, pg.TotalVariation(b.shape)):
        share = _covered(pg.posterior(A, b, penalty, weights=weights), pg.problems.photograph(128))
        yield [f"Coverage on a photograph with a hole, `{type(penalty).__name__}`", f"{share:.0%}"]


def lengths(_: Path | None) -> Rows:
    A, draws = pg.Convolution(pg.problems.gaussian_psf(1.0, 4), (64, 64)), []
    for rng in map(np.random.default_rng, range(10)):
        x = _field(rng, 64, lambda s: (1 + 12.5 * s) ** 2)
        draws.append(A @ x + 0.05 * x.std() * rng.standard_normal(x.shape))

    def loss(draw: Any) -> Any:
        log_length, b = draw
        return pg.solve(A, b, pg.MaternPenalty((64, 64), jnp.exp(log_length), 1.0), EVIDENCE).criterion

    # Adam treats each length by itself, so one run does for all.
    start, draws = np.full(10, np.log(2.0)), jnp.stack(draws)
    found = np.exp(pg.tune(lambda logs: jnp.sum(jax.lax.map(loss, (logs, draws))), start, steps=30, progress=False)[0])
    yield ["A Matern length of 5 by `tune`, from 2, in ten draws", ", ".join(f"{v:.1f}" for v in sorted(found))]


def pairs(_: Path | None) -> Rows:
    A, ratios = pg.Convolution(pg.problems.gaussian_psf(1.0, 4), (64, 64), "reflect"), []
    M = pg.Penalties(pg.Identity((64, 64)), pg.GradientPenalty((64, 64)))
    for rng in map(np.random.default_rng, range(5)):
        b = A @ _field(rng, 64, lambda s: 1 + 30 * s) + 0.02 * rng.standard_normal((64, 64))
        exact, probed = (pg.solve(A, b, M, pg.Tikhonov(pg.Evidence(), inner=inner)).lam for inner in (None, pg.CG()))
        ratios.append(np.max(np.abs(probed / exact - 1)))
    yield ["Two lambdas from probes, against the exact optimum, in five draws", ", ".join(f"{v:.0%}" for v in ratios)]


def widths(_: Path | None) -> Rows:
    """The spectrum of b is the blur's times the scene's, so the penalty's shape is fitted alongside."""
    shape = (112, 112)

    @jax.jit
    @jax.value_and_grad
    def loss(logs: Any, b: Any) -> Any:
        A = pg.Convolution(pg.problems.gaussian_psf(jnp.exp(logs[0]), 8), b.shape, "unknown")
        return pg.solve(A, b, pg.MaternPenalty(shape, *jnp.exp(logs[1:])), EVIDENCE, throw=False).criterion

    for name in ("camera", "astronaut", "coins", "chelsea", "coffee"):
        image = getattr(skimage.data, name)() / 255
        image = (skimage.color.rgb2gray(image) if image.ndim == 3 else image)[40:296, 100:356]
        b = scipy.ndimage.gaussian_filter(image.reshape(128, 2, 128, 2).mean((1, 3)), 2)[16:-16, 16:-16]
        b = b + 0.003 * np.random.default_rng(0).standard_normal(b.shape)
        limits, start = [(0, 1.2), (0, 4), (-3, 0.5)], np.log([1.5, 10, 0.5])
        found = scipy.optimize.minimize(loss, start, (b,), "L-BFGS-B", True, bounds=limits, tol=1e-6).x
        yield [f"A Gaussian width of 2, unknown boundary, on `{name}`", f"{np.exp(found[0]):.2f}"]


def main() -> None:
    parts = {part.__name__: part for part in (deviations, coverage, lengths, pairs, widths)}
    args = options(__doc__, list(parts))
    for name in args.only:
        table(args.out / f"uncertainty-{name}.md", ["Quantity", "Measured"], list(parts[name](args.data)))


if __name__ == "__main__":
    main()
