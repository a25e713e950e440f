"""The default call on data as people have it: its error over that at the best lambda.

The data come from SciPy and Pillow, or from exact line integrals, never from our operators. The rule's constants were
tuned on the draws with the seeds 3 to 8.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.color
import skimage.data

import jaxpgkb as pg

from .common import compressed, options, table, workers

PHOTOGRAPHS = ["astronaut", "coffee", "rocket", "brick", "moon", "text"]
SIDE, LENGTH, REACH = 56, 400, 6
NOISES = {
    "photograph": 4 * ["white"] + ["JPEG", "white, then JPEG", "quantised", "correlated", "blur 10% off"],
    "noisy photograph": 2 * ["white"] + ["correlated"],
    "signal": 3 * ["white"] + ["quantised", "correlated", "blur 10% off"],
    "noisy signal": 2 * ["white"] + ["correlated"],
    "tomography": 2 * ["white"] + ["quantised", "correlated"],
}
COUNTS = {"photograph": 36, "noisy photograph": 9, "signal": 18, "noisy signal": 9, "tomography": 4}
"""For each penalty and precision."""


class Result(NamedTuple):
    kind: str
    penalty: str
    noise: str
    status: str
    ratio: float
    harm: float
    """The error over that of the data."""
    least_harm: float
    """The same at the best lambda. Above 1, the penalty is at fault and not the rule."""
    case: str


def kernel(name: str, size: float, ndim: int) -> np.ndarray:
    grid = np.mgrid[ndim * (slice(-REACH, REACH + 1),)]
    radius = np.sqrt(np.sum(grid**2, 0))
    shapes = {"Gaussian": np.exp(-2 * (radius / size) ** 2), "disc": np.clip(size + 0.5 - radius, 0, 1)}
    shapes["motion"] = shapes["disc"] * np.clip(1 - np.abs(0.8 * grid[0] - 0.6 * grid[-1]) * (ndim - 1), 0, 1)
    return shapes[name] / shapes[name].sum()


def scene(rng: np.random.Generator, ndim: int) -> tuple[str, np.ndarray]:
    """A truth between about 0 and 1, with a margin for the blur."""
    if ndim == 2:
        name, n = rng.choice(PHOTOGRAPHS), SIDE + 2 * REACH
        image = getattr(skimage.data, name)()
        image = skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255
        i, j = (rng.integers(side - 2 * n) for side in image.shape)
        return name, image[i : i + 2 * n, j : j + 2 * n].reshape(n, 2, n, 2).mean((1, 3))
    t = np.linspace(0, 1, LENGTH + 2 * REACH)[:, None]
    places, heights = rng.random(6), rng.uniform(-1, 1, 6)
    signals = {
        "pulses": np.sum(heights * (np.abs(t - places) < rng.uniform(0.01, 0.08, 6)), 1) / 2,
        "ramps": np.interp(t[:, 0], np.sort(places), heights) / 2,
        "echoes": np.sum(heights * np.exp(-(((t - places) / 0.06) ** 2)) * np.sin(rng.uniform(30, 70) * t), 1) / 2,
    }
    name = rng.choice(list(signals))
    return name, signals[name]


def spoil(rng: np.random.Generator, clean: np.ndarray, noise: str, level: float) -> np.ndarray:
    e = rng.standard_normal(clean.shape)
    if noise == "correlated":
        e = scipy.ndimage.gaussian_filter(e, 0.6) if e.ndim == 2 else scipy.signal.lfilter([1], [1, -0.5], e)
    if noise == "quantised":
        return np.rint(clean / (3 * level)) * (3 * level)
    if "JPEG" in noise:
        return compressed(255 * (clean + ("white" in noise) * level * e), int(rng.integers(75, 96))) / 255
    return clean + level * e / e.std()


def draw(rng: np.random.Generator, kind: str, noise: str, dtype: str) -> tuple[str, Any, np.ndarray, np.ndarray]:
    """A description, A, b and the truth."""
    if kind == "tomography":
        p, level = pg.problems.tomography(44, 36, 0), rng.choice([0.01, 0.03])
        A, clean = pg.Radon((44, 44), np.asarray(p.A.angles, dtype)), np.asarray(p.b)
        return f"noise {level}", A, spoil(rng, clean, noise, level * clean.std()), np.asarray(p.x_true)
    name, x = scene(rng, 2 if "photograph" in kind else 1)
    inside = x[x.ndim * (slice(REACH, -REACH),)]
    if "noisy" in kind:
        level = rng.choice([0.05, 0.1])
        return f"{name}, noise {level}", pg.Identity(inside.shape), spoil(rng, inside, noise, level), inside
    blur, size, level = rng.choice(["Gaussian", "disc", "motion"]), rng.uniform(2, 4.5), rng.choice([0.003, 0.01, 0.03])
    b = spoil(rng, scipy.signal.convolve(x, kernel(blur, size, x.ndim), "valid"), noise, level)
    assumed = kernel(blur, size * (rng.choice([0.9, 1.1]) if "off" in noise else 1), x.ndim)
    return (
        f"{name}, {blur} {size:.1f}, noise {level}",
        pg.Convolution(assumed.astype(dtype), b.shape, "unknown"),
        b,
        inside,
    )


def solve_and_compare(A: Any, b: np.ndarray, M: Any, truth: np.ndarray) -> tuple[pg.Solution, float, float]:
    """The default solution, its error, and the least error over lambda."""

    def error(sol: pg.Solution) -> float:
        return float(np.linalg.norm(getattr(A, "crop", np.asarray)(sol.x) - truth))

    sol = pg.solve(A, b, M, throw=False)
    least = error(sol)
    for factor in (1.6, 1 / 1.6):  # walk each way until the error has clearly risen
        for k in range(1, 30):
            solver = pg.Tikhonov(pg.Fixed(sol.lam * factor**k), rtol=1e-5, max_steps=60)
            found = error(pg.solve(A, b, M, solver, throw=False))
            least = min(least, found)
            if not found < 1.02 * least:
                break
    return sol, error(sol), least


def run(seed: int, group: tuple[int, tuple[str, str, str]]) -> list[Result]:
    jax.config.update("jax_enable_x64", True)
    rng, (kind, penalty, dtype), results = np.random.default_rng([seed, group[0]]), group[1], []
    for noise in itertools.islice(itertools.cycle(NOISES[kind]), COUNTS[kind]):
        case, A, b, truth = draw(rng, kind, noise, dtype)
        quadratic = pg.GradientPenalty(A.in_shape)
        M = quadratic if penalty == "quadratic" else pg.TotalVariation(A.in_shape)
        sol, error, least = solve_and_compare(A, b.astype(dtype), M, truth)
        harm = error / np.linalg.norm(b - truth) if b.shape == truth.shape else 0.0
        results.append(
            Result(kind, penalty, noise, sol.status.name, error / least, harm, harm * least / error, f"{case}, {dtype}")
        )
    return results


def summary(label: str, results: list[Result]) -> list[Any]:
    ratios, ok = np.array([r.ratio for r in results]), [r for r in results if r.status == "success"]
    spread = map(float, np.percentile(ratios, [50, 90]))
    harmed = f"{sum(r.harm > 1 for r in ok)} ({sum(r.least_harm > 1 for r in ok)})"
    return [label, len(results), *spread, max(r.ratio for r in ok), harmed, len(results) - len(ok)]


def main() -> None:
    args = options(__doc__, seed=2)
    groups = enumerate(itertools.product(NOISES, ("total variation", "quadratic"), ("float32", "float64")))
    with workers() as pool:
        results = list(itertools.chain(*pool.map(functools.partial(run, args.seed), groups)))
    rows = [summary(noise, [r for r in results if r.noise == noise]) for noise in dict.fromkeys(NOISES["photograph"])]
    rows.append(summary("all but white", [r for r in results if r.noise != "white"]))
    header = [
        "Noise",
        "Cases",
        "Median",
        "90%",
        "Worst success",
        "Successes worse than the data (at any lambda)",
        "Cautions",
    ]
    table(args.out / "ordinary.md", header, rows)
    doubtful = [r for r in results if r.status != "success" or r.ratio > 2 or r.harm > 1]
    table(args.out / "ordinary-doubtful.md", Result._fields, doubtful)


if __name__ == "__main__":
    main()
