"""Seeded problems with every pair of options on every engine, against a dense oracle.

A `layout` fixes the options, and so the compiled program. A draw fills in the numbers, with units and offsets of its
own. Every value of a result that is `ok` must be within the accuracy that the manual states.
"""

import collections
import itertools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage

import jaxpgkb as pg

from .common import as_function, options, table, workers
from .oracle import Oracle, Reweighted, counts, students_t

Layout = dict[str, Any]

_BOTH, _NO = (False, True), (False,)
_ANY = {
    "A": ("matrix", "function", "blur"),
    "M": ("none", "differences", "sum", "gram", "function"),
    "n": (40,),
    "rule": ("Fixed", "default", "GCV", "Evidence", "Discrepancy"),
    "field": ("real", "complex", "real x"),
    "bits": (64, 32),
    "inner": (None,),
    "bounds": _NO,
    "noise": (None,),
    **dict.fromkeys(("weights", "whiten", "covariates", "prior_mean", "stack"), _BOTH),
}
_UNWEIGHTED = dict.fromkeys(("weights", "whiten", "covariates"), _NO)
ENGINES = {
    "transform": _ANY
    | _UNWEIGHTED
    | {"A": ("identity", "reflect"), "M": ("none", "slopes", "sum", "matern"), "field": ("real", "complex")},
    "banded": _ANY | {"A": ("identity", "blur"), "M": ("differences", "sum"), "field": ("real",), "whiten": _NO},
    "dense": _ANY | {"inner": ("Direct",)},
    "cg": _ANY | {"inner": ("CG",), "rule": ("Fixed",)},
    "pgkb": _ANY | {"inner": ("CG",), "rule": _ANY["rule"][1:]},
    "split": _ANY | {"bounds": (True,), "inner": (None, "CG"), "field": ("real", "real x")},
    "split, reweighted": _ANY
    | {"M": ("total variation", "slopes"), "noise": (None, "Outliers", "Poisson"), "bounds": _BOTH}
    | {"rule": ("Fixed", "default", "Discrepancy"), "inner": (None, "CG"), "field": ("real",), "whiten": _NO},
}
"""The levels of each option that each engine takes. The rule "GCV" is the textbook's."""
_SIZES = (500, 520, 1190, 1210, 2040, 2060)
"""On both sides of the thresholds in `plan`. At these sizes `plan` picks the engine."""
_RANDOM_SHARE = 0.3
"""The size of a draw from the prior, beside the smooth part of x that it is added to."""
_DRAWS, _DRAWS_IF_REWEIGHTED, _DRAWS_IF_LARGE = 50, 20, 2

TOLERANCES = {
    "x": (3e-4, 1e-2),
    "lam": (1e-2, 0.2),
    "criterion": (1e-3, 2e-2),
    "dof": (1e-2, 5e-2),
    "noise_std": (1e-2, 5e-2),
    "std": (1e-2, 0.1),
    "covariance": (1e-2, 0.1),
    "gradient": (1e-2, 0.1),
}
"""In float64 and in float32. `_errors` rescales those of what is only estimated."""
_NO_ANSWER = {"flat_criterion", "no_root", "too_few_data", "residual_not_noise", "wrong_boundary", "shared_null_space"}


def _pairs(layout: Layout) -> set[Any]:
    return set(itertools.combinations(sorted(layout.items(), key=lambda item: item[0]), 2))


def _adjusted(engine: str, layout: Layout) -> Layout:
    """With what else it takes to reach the engine, and to have a lambda that the data determine."""
    if engine == "transform":  # If A and M are both the identity, no rule can tell signal from noise.
        alike = (layout["A"], layout["M"]) == ("identity", "none")
        return layout | {"n": 96, "from_prior": True, "A": "reflect" if alike else layout["A"]}
    if engine == "banded":
        weights = layout["weights"] or layout["M"] == "sum"
        return layout | {"n": 520 if layout["A"] == "blur" else 96, "from_prior": True, "weights": weights}
    if engine == "split, reweighted" and layout["noise"] is None:
        return layout | {"M": "total variation"}
    return layout


def layouts() -> Iterator[tuple[str | None, Layout]]:
    """A greedy cover of the pairs for each engine, and then two layouts at each large size."""
    rng = np.random.default_rng(0)

    def random(levels: dict[str, Any]) -> Layout:
        return {name: values[rng.integers(len(values))] for name, values in levels.items()}

    for engine, levels in ENGINES.items():
        candidates = [(layout, _pairs(layout)) for layout in (_adjusted(engine, random(levels)) for _ in range(3000))]
        missing = set().union(*(pairs for _, pairs in candidates))
        while missing:
            layout, pairs = max(candidates, key=lambda candidate: len(candidate[1] & missing))
            missing -= pairs
            yield engine, layout
    for n in _SIZES:
        yield None, random(_ANY | {"field": ("real",), "stack": _NO}) | {"n": n}
        yield None, random(ENGINES["transform"] | {"field": ("real",), "stack": _NO}) | {"n": n}


def _forward(kind: str, n: int, rng: np.random.Generator, cast: Any, is_complex: bool) -> tuple[Any, np.ndarray]:
    """A, and its matrix."""
    unit = 10 ** rng.uniform(-3, 3)
    if kind == "identity":
        return cast(unit) * pg.Identity(n), cast(unit) * np.eye(n)
    if kind in ("blur", "reflect"):
        taps = cast(unit * np.exp(-((np.arange(-3, 4) / rng.uniform(0.7, 2)) ** 2)))
        boundary, mode = ("zero", "constant") if kind == "blur" else 2 * ("reflect",)
        return pg.Convolution(taps, n, boundary), scipy.ndimage.convolve1d(np.eye(n), np.float64(taps), 0, mode=mode)
    m = n + 8
    U, V = np.linalg.qr(rng.standard_normal((m, n)))[0], scipy.fft.dct(np.eye(n), axis=0, norm="ortho")
    matrix = unit * U * np.logspace(0, -rng.uniform(0.5, 4), n) @ V
    matrix = cast(matrix * np.exp(1j * rng.uniform(0, 6, (m, 1))) if is_complex else matrix)
    return as_function(matrix) if kind == "function" else matrix, matrix.astype(np.result_type(matrix, float))


def _penalty(kind: str, n: int, rng: np.random.Generator, cast: Any) -> tuple[Any, np.ndarray, int]:
    """M, an L with L'L = M, and the dimension of its null space."""
    unit, one = float(cast(10 ** rng.uniform(-3, 3))), np.eye(n)
    if kind == "none":
        return None, one, 0
    if kind == "total variation":  # `_reweighted` makes it, once the size of x is known
        return None, np.diff(one, axis=0), 1
    if kind in ("slopes", "differences"):
        order = 1 + (kind == "differences")
        return unit * pg.GradientPenalty(n, order), unit**0.5 * np.diff(one, order, axis=0), order
    if kind == "sum":
        ridge = float(cast(unit * 10 ** rng.uniform(-3, 0)))
        L = np.r_[unit**0.5 * np.diff(one, axis=0), ridge**0.5 * one]
        return unit * pg.GradientPenalty(n) + ridge * pg.Identity(n), L, 0
    if kind == "matern":
        length, waves = float(cast(rng.uniform(1, 8))), 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2
        L = (1 + length**2 / 3 * waves)[:, None] * scipy.fft.dct(one, axis=0, norm="ortho")
        return pg.MaternPenalty(n, length, 1.5), L, 0
    L = cast(unit**0.5 * rng.uniform(0.5, 2, (n - 1, 1)) * np.diff(one, axis=0))
    return pg.gram(L) if kind == "gram" else as_function(cast(np.float64(L).T @ L)), np.float64(L), 1


class Draw(NamedTuple):
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    oracle: Oracle
    noise_norm: float
    step: float
    """A change in the weighted data that is small beside their noise."""


def draw(layout: Layout, seed: int) -> Draw:
    rng, n, is_complex = np.random.default_rng(seed), layout["n"], layout["field"] != "real"

    def cast(v: Any) -> Any:
        return np.asarray(v, f"complex{2 * layout['bits']}" if np.iscomplexobj(v) else f"float{layout['bits']}")

    def white(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    (A, matrix), (M, L, nullity) = _forward(layout["A"], n, rng, cast, is_complex), _penalty(layout["M"], n, rng, cast)
    m, unit = len(matrix), 10 ** rng.uniform(-3, 3)
    shape = scipy.ndimage.gaussian_filter1d(white(n), rng.uniform(1, n / 15))
    shape, least_noise = shape / np.std(shape), 0.0
    if layout.get("from_prior"):
        # These engines have an A near the identity. Unless noise swamps a good share of the components, the criterion
        # truly falls all the way to lam = 0, and there is no lambda to check.
        root = np.linalg.pinv(L)
        root *= _RANDOM_SHARE * n**0.5 / np.linalg.norm(root)
        shape = shape + root @ white(len(L))
        least_noise = np.quantile(scipy.linalg.svdvals(matrix @ root), rng.uniform(0.6, 0.8))
    shape = shape if layout["field"] == "complex" else shape.real
    offset = rng.choice([0, 3, 300]) * (nullity > 0 or layout["prior_mean"])
    x, keywords = unit * (shape + offset), {}
    sigma = 10 ** rng.uniform(-2.5, -0.7) * unit * np.linalg.norm(matrix @ shape) / m**0.5
    sigma = max(sigma, unit * least_noise)
    weights, W, clean = np.ones(m), np.eye(m), matrix @ x
    if layout["weights"]:
        weights, start = rng.uniform(0.5, 2, m), rng.integers(m)
        keywords["weights"] = cast(weights * ((np.arange(m) - start) % m >= m * rng.uniform(0, 0.25)))
    if layout["whiten"]:
        keywords["whiten"] = W = cast(np.eye(m) - rng.uniform(0, 0.6) * np.eye(m, k=1))
    if layout["covariates"]:
        keywords["covariates"] = C = cast(rng.standard_normal((m, 2)) * 10 ** rng.uniform(-2, 2, 2))
        clean = clean + C @ (10 * sigma * white(2) / np.std(C, 0))
    if layout["prior_mean"]:
        keywords["prior_mean"] = cast(unit * (offset + 0.3 * np.sin(np.arange(n) / 7)))
    if layout["bounds"]:
        keywords["bounds"] = tuple(cast(np.quantile(x, q)) for q in (0.1, 0.97))
        clean = clean + matrix @ (np.clip(x, *keywords["bounds"]) - x)
    keywords["real"] = layout["field"] == "real x"
    noises = [sigma * np.linalg.solve(W, white(m)) / weights for _ in range(1 + layout["stack"])]
    if layout["noise"] == "Outliers":
        noises = [noise * np.where(rng.random(m) < 0.05, 30, 1) for noise in noises]
    if layout["noise"] == "Poisson":
        background = float(cast(max(0.1 * np.ptp(clean) - clean.min(), 0)))
        gain, mean = float(cast(sigma**2 / np.mean(clean + background))), clean + background
        keywords["noise"], clean = pg.Poisson(gain, background), mean
        noises = [gain * rng.poisson(mean / gain) - mean for _ in noises]
    b = cast([clean + noise for noise in noises] if layout["stack"] else clean + noises[0])

    last, exact = np.atleast_2d(_widened(b))[-1], {k: jax.tree.map(_widened, v) for k, v in keywords.items()}
    if layout["noise"] is None and layout["M"] != "total variation":
        oracle = Oracle(matrix, last, L, nullity, **exact)
        noise_norm, lam = float(np.linalg.norm(oracle.rows @ noises[-1])), oracle.alpha
    else:
        oracle = _reweighted(layout, matrix, last, L, exact)
        noise = oracle.rows @ noises[-1]
        w = np.ones_like(noise) if oracle.noise is None else oracle.noise(noise, oracle.b)
        noise_norm, lam = float(np.linalg.norm(w * noise)), oracle.alpha * np.median(w) ** 2
        if layout["noise"] == "Outliers":
            keywords["noise"] = pg.Outliers()
        if layout["M"] == "total variation":
            oracle.beta, lam = float(cast(0.01 * unit)), lam * unit / 10
            M = pg.TotalVariation(n, oracle.beta)
    rules = {"Fixed": pg.Fixed(lam * 10 ** rng.uniform(-4, 2)), "default": pg.GCV(), "GCV": pg.GCV(guard=0)}
    rules |= {"Evidence": pg.Evidence(), "Discrepancy": pg.Discrepancy(noise_norm)}
    solver = pg.Tikhonov(rules[layout["rule"]], inner=layout["inner"] and getattr(pg, layout["inner"])())
    return Draw((A, b, M, solver), keywords, oracle, noise_norm, 1e-4 * float(np.linalg.norm(oracle.rows @ noises[-1])))


def _widened(v: Any) -> Any:
    return v.astype(np.result_type(v.dtype, float)) if hasattr(v, "astype") else v


def _reweighted(layout: Layout, A: np.ndarray, b: np.ndarray, L: np.ndarray, keywords: dict[str, Any]) -> Reweighted:
    poisson, weights = keywords.pop("noise", None), keywords.get("weights", np.ones(len(b)))
    background = 0 if poisson is None else float(poisson.background)
    oracle, seen = Reweighted(A, b - background, L, 1, **keywords), weights != 0
    if poisson is not None:
        oracle.noise = counts(float(poisson.gain), (background + A @ oracle.centre)[seen], weights[seen])
    if layout["noise"] == "Outliers":
        steps = np.abs(np.diff(np.where(seen, b, np.nan)))
        oracle.noise = students_t(steps[steps > 0].min() * weights.mean() / 12**0.5)
    return oracle


def _distance(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def _errors(layout: Layout, problem: Draw, post: pg.Posterior) -> dict[str, float]:
    """Those of the last sample."""
    (A, b, M, solver), oracle, rule, n = problem.arguments, problem.oracle, layout["rule"], layout["n"]

    def last(v: Any) -> Any:
        return np.asarray(v[-1] if layout["stack"] else v)

    sol, data, split = post.solution, oracle.b, post.solution.engine == "split"
    if isinstance(oracle, Reweighted):
        oracle.start = np.r_[last(sol.x) - oracle.centre, last(sol.coefficients) if layout["covariates"] else []]
    lam, direction = float(last(sol.lam)), np.cos(np.arange(n) / 5)
    x, (misfit, _, dof) = oracle.unknowns(lam, data)[0][:n] + oracle.centre, oracle.values(lam, data)
    noise_std = (misfit / (oracle.data - dof) * (1 + oracle.in_parts)) ** 0.5
    found = {"x": float(np.linalg.norm(last(sol.x) - x) / np.linalg.norm(x - np.mean(x) * (oracle.nullity > 0)))}
    # A regularisation path smooths the curve, and probes estimate dof. Then only Discrepancy has a sharp lambda.
    probed = sol.engine == "pgkb" and n > (1200 if rule == "Evidence" else 512)
    sharp = rule in ("Fixed", "Discrepancy") or not (split or probed)
    if rule != "Fixed" and sharp:
        found["lam"] = abs(np.log(oracle.nearest_choice(rule, lam, data, problem.noise_norm) / lam))
    if sharp:
        expected = oracle.criterion(rule, lam, data, problem.noise_norm)
        scale = {"Evidence": 1, "Discrepancy": problem.noise_norm}.get(rule, expected)
        found["criterion"] = abs(last(sol.criterion) - expected) / scale
    if np.isfinite(last(sol.dof)):
        estimated = probed or (split and layout["inner"] == "CG")
        # An estimate gets four deviations of a single probe.
        allowed = 4 * (2 * dof) ** 0.5 / TOLERANCES["dof"][layout["bits"] == 32] if estimated else max(dof, 1)
        found["dof"] = abs(last(sol.dof) - dof) / allowed
    if not split:
        covariance, sampled = noise_std**2 * oracle.covariance(lam), sol.engine in ("cg", "pgkb")
        looser = 6 if sampled and layout["bits"] == 64 else 1
        found["noise_std"] = abs(last(post.noise_std) / noise_std - 1) / looser
        found["std"] = np.sqrt(np.mean((last(post.std) / np.sqrt(np.diag(covariance).real) - 1) ** 2)) / looser
        product = post.covariance @ np.broadcast_to(direction, sol.x.shape).astype(sol.x.dtype)
        found["covariance"] = _distance(last(product) * (noise_std / last(post.noise_std)) ** 2, covariance @ direction)

    def loss(b: Any) -> Any:
        x = pg.solve(A, b, M, solver, throw=False, **problem.options).x
        return (x[-1] if layout["stack"] else x).real @ direction.astype(x.real.dtype)

    def oracles(step: np.ndarray) -> float:
        moved = lam if rule == "Fixed" else oracle.nearest_choice(rule, lam, data + step, problem.noise_norm)
        return oracle.unknowns(moved, data + step)[0][:n].real @ direction

    gradient = last(jax.grad(loss)(b)).conj()
    found["gradient"] = 0.0 if np.all(np.isfinite(gradient)) else np.inf
    # x has a kink where an unknown meets its bound, and rounding may put it on either side.
    held = np.isin(last(sol.x), problem.options.get("bounds", []))
    kink = np.any(held == oracle.unknowns(lam, data)[1][:n])
    if sharp and not kink and found["gradient"] == 0:  # along the gradient itself
        step = problem.step * gradient / np.linalg.norm(oracle.as_data(gradient))
        change = (oracles(oracle.as_data(step)) - oracles(-oracle.as_data(step))) / 2
        found["gradient"] = abs(np.vdot(gradient, step).real / change - 1)
    return found


class Trial(NamedTuple):
    engine: str
    outcome: str
    """"right", "wrong", "no answer" or "failed"."""
    detail: str


def trial(layout: Layout, seed: int) -> Trial:
    problem = draw(layout, seed)
    post = pg.posterior(*problem.arguments, throw=False, **problem.options)
    status, engine = (post.status[-1] if layout["stack"] else post.status).name, post.solution.engine
    if status != "success":
        return Trial(engine, "no answer" if status in _NO_ANSWER else "failed", status)
    errors, single = _errors(layout, problem, post), layout["bits"] == 32
    wrong = ", ".join(f"{name} {v:.1e}" for name, v in errors.items() if not v <= TOLERANCES[name][single])
    return Trial(engine, "wrong" if wrong else "right", wrong)


def _run(job: tuple[int, tuple[str | None, Layout]]) -> list[tuple[int, Trial]]:
    jax.config.update("jax_enable_x64", True)
    (index, (engine, layout)), start = job, time.perf_counter()
    draws = _DRAWS_IF_REWEIGHTED if engine == "split, reweighted" else _DRAWS
    seeds = [1000 * index + i for i in range(draws if layout["n"] < 100 else _DRAWS_IF_LARGE)]
    trials = [trial(layout, seed) for seed in seeds]
    assert engine is None or engine.startswith(trials[0].engine), (layout, trials[0].engine)
    print(index, trials[0].engine, layout, f"{time.perf_counter() - start:.0f} s", flush=True)
    for seed, t in zip(seeds, trials, strict=True):
        if t.outcome in ("wrong", "failed"):
            print(f"    {t.outcome}, seed {seed}: {t.detail}", flush=True)
    jax.clear_caches()
    return [(engine or t.engine, layout["bits"], t.outcome) for t in trials]


def main() -> None:
    args, outcomes = options(__doc__, [*ENGINES, "large"]), ("right", "wrong", "no answer", "failed")
    jobs = [job for job in enumerate(layouts()) if (job[1][0] or "large") in args.only]
    with workers() as pool:
        found = collections.Counter(itertools.chain(*pool.map(_run, jobs)))
    rows = [[f"`{e}`", f"float{bits}", *(found[e, bits, o] for o in outcomes)] for e in ENGINES for bits in (64, 32)]
    table(args.out / "whole.md", ["Engine", "Precision", *map(str.capitalize, outcomes)], rows)


if __name__ == "__main__":
    main()
