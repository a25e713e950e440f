"""One problem, written in two ways, must have one answer.

Each spelling is crossed with each kind of penalty and each noise model. The operator and the size change from case to
case, and another --seed pairs them differently. Both solves are in float32 and at the defaults. Their errors against
the true x are compared, so no dense solve is needed, and any size can be reached.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data
import skimage.transform

import jaxpgkb as pg

from .common import options, table, workers
from .scans import radial

PENALTIES = "quadratic", "total variation", "wavelets", "Regularizer", "Denoiser"
NOISES = "Gaussian", "Outliers", "Poisson"
OPERATORS = "reflecting blur", "unknown boundary", "identity", "tomography", "signal", "MRI"
MORE_MRI = "MRI by rows", "spokes"
SMALL = (20, 25), (20, 26), (34, 35), (33, 37), (44, 46), (45, 46)
"""On both sides of the plan's thresholds of 512, 1,200 and 2,048 unknowns."""
LARGE = (63, 65), (64, 66), (126, 130), (128, 130), (180, 182), (181, 183)
"""On both sides of those of 2^13 data and unknowns, and of 2^14 and 2^15 data."""
HUGE = (1020, 1026), (1024, 1026)
"""On both sides of that of 2^21 data and unknowns, which matters only to a quadratic problem."""
OFFSET, UNIT, PHASE, BETA = 300.0, 100.0, np.complex64(np.exp(0.9j)), 0.003


class Case(NamedTuple):
    spelling: str
    penalty: str
    noise: str
    operator: str
    shape: tuple[int, int]
    seed: int


class Problem(NamedTuple):
    A: Any
    b: Any
    M: Any
    options: dict[str, Any]
    read: Callable[[Any], Any] = lambda x: x
    """Turns its solution into an estimate of the true x."""

    def with_options(self, **options: Any) -> "Problem":
        return self._replace(options=self.options | options)


def smoothed_variation(x: Any) -> Any:
    steps = [jnp.diff(x, axis=axis, append=jnp.take(x, np.array([-1]), axis)) for axis in range(x.ndim)]
    return jnp.sum(jnp.sqrt(sum((step * step.conj()).real for step in steps) + 0.02**2))


def bilateral_filter(x: Any) -> Any:
    padded = jnp.pad(x, 1, "edge")
    near = jnp.stack([jax.lax.dynamic_slice(padded, corner, x.shape) for corner in np.ndindex(x.ndim * (3,))])
    weights = 1 / (1 + ((near - x) * (near - x).conj()).real / 0.15**2)
    return jnp.sum(weights * near, 0) / jnp.sum(weights, 0)


def penalty(kind: str, shape: tuple[int, ...], unit: float = 1.0, beta: float | None = None) -> Any:
    """The same penalty for any `unit`, on an x that is `unit` times the true one."""
    if kind == "Regularizer":
        return pg.Regularizer(lambda x: smoothed_variation(x / unit))
    if kind == "Denoiser":
        M, power = pg.Denoiser(lambda x: unit * bilateral_filter(x / unit)), 2
    elif kind == "quadratic":
        M, power = pg.GradientPenalty(shape), 2
    else:
        M = pg.Sparsity(shape, pg.Wavelet(shape), beta) if kind == "wavelets" else pg.TotalVariation(shape, beta)
        power = 1
    return M if unit == 1 else M / unit**power


def operator(kind: str, shape: tuple[int, int], rng: np.random.Generator, transposed: bool = False) -> Any:
    """With `transposed`, the operator that does to a transposed x what this one does to x."""

    def turned(array: np.ndarray) -> np.ndarray:
        return array.swapaxes(-2, -1) if transposed else array

    rows, columns = np.mgrid[-4:5, -4:5]
    psf = np.exp(-((rows / rng.uniform(1.2, 2)) ** 2) - (columns / rng.uniform(1.2, 2)) ** 2)
    psf, own = turned(np.float32(psf / psf.sum())), shape[::-1] if transposed else shape
    if kind == "identity":
        return pg.Identity(own)
    if kind == "signal":
        return pg.Convolution(psf.sum(0), shape[0] * shape[1], "reflect")
    if kind == "reflecting blur":
        return pg.Convolution(psf, own, "reflect")
    if kind == "unknown boundary":
        return pg.Convolution(psf, (own[0] - 8, own[1] - 8), "unknown")
    if kind == "tomography":
        return pg.Radon(own, 24) / max(shape)
    rows, columns = np.indices(shape) / max(shape)
    coils = [
        np.exp(-((rows - i) ** 2) - (columns - j) ** 2 + 1j * (i * rows + j * columns)) for i, j in np.ndindex(2, 2)
    ]
    if kind == "spokes":
        points = radial(max(shape), max(shape) // 2)
        return pg.Sense(turned(np.complex64(coils)) / 8, points=points[:, ::-1] if transposed else points)
    if kind == "MRI by rows":  # Each row is a frame, with a mask of its own.
        mask = (rng.random(shape) < 0.4) | (np.abs(np.arange(shape[1]) - shape[1] // 2) < 3)
        return pg.Sense(turned(np.complex64(coils)), turned(mask), axes=0 if transposed else 1)
    lines = (rng.random(shape[0]) < 0.4) | (np.abs(np.arange(shape[0]) - shape[0] // 2) < 3)
    return pg.Sense(turned(np.complex64(coils)), turned(np.broadcast_to(lines[:, None], shape)))


def scene(case: Case, rng: np.random.Generator) -> np.ndarray:
    """The true x, from 0.05 to 1.05."""
    if case.operator == "signal":
        t = np.linspace(0, 1, case.shape[0] * case.shape[1])[:, None]
        x = np.abs(t - rng.random(12)) < rng.uniform(0.01, 0.1, 12)
        x = x @ rng.uniform(0.3, 1, 12)
    else:
        picture = getattr(skimage.data, rng.choice(["camera", "coins", "shepp_logan_phantom"]))()
        x = skimage.transform.resize(np.float64(picture), case.shape, anti_aliasing=True)
    return np.float32(0.05 + x / x.max())


def measured(case: Case, clean: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, Any]]:
    """The data, and the options that describe their noise."""
    if case.noise == "Poisson":
        gain = float(clean.mean() / rng.choice([3, 300]))
        return np.float32(gain * rng.poisson(np.maximum(clean, 0) / gain)), {"noise": pg.Poisson(), "bounds": (0, None)}
    noise = rng.standard_normal(clean.shape) + (1j * rng.standard_normal(clean.shape) if np.iscomplexobj(clean) else 0)
    if case.noise == "Outliers":
        noise *= np.where(rng.random(clean.shape) < 0.03, 20, 1)
    b = clean + (clean != 0) * (0.06 if case.operator == "identity" else 0.02) * noise
    return b.astype(clean.dtype), {"noise": pg.Outliers()} if case.noise == "Outliers" else {}


def _as_function(p: Problem, *_: Any) -> tuple[Problem, Problem]:
    return p, p._replace(A=pg.as_operator(lambda x: p.A @ x, p.A.in_shape))


def _times_one(p: Problem, *_: Any) -> tuple[Problem, Problem]:
    return p, p._replace(A=1.0 * p.A)


def _mask(p: Problem, case: Case, rng: np.random.Generator) -> tuple[Problem, Problem]:
    mask = np.float32(rng.random(p.b.shape) < 0.7)
    inside = p._replace(A=pg.as_operator(lambda x: mask * (p.A @ x), p.A.in_shape), b=mask * p.b)
    return p.with_options(weights=mask), inside


def _whitening(p: Problem, case: Case, rng: np.random.Generator) -> tuple[Problem, Problem]:
    def whiten(y: Any) -> Any:
        return y - 0.3 * jnp.roll(y, 1, 0)

    by_hand = p._replace(A=pg.as_operator(lambda x: whiten(p.A @ x), p.A.in_shape), b=whiten(p.b))
    return p.with_options(whiten=whiten), by_hand


def _phase(p: Problem, case: Case, rng: np.random.Generator) -> tuple[Problem, Problem]:
    p = p._replace(b=PHASE.conj() * p.b, read=lambda x: PHASE * x)
    return p, p._replace(A=PHASE * p.A, b=PHASE * p.b)


def _transposed(p: Problem, case: Case, rng: np.random.Generator) -> tuple[Problem, Problem]:
    A = operator(case.operator, case.shape, np.random.default_rng(case.seed), transposed=True)
    b = p.b if case.operator == "spokes" else p.b.swapaxes(-2, -1)
    return p, Problem(A, b, penalty(case.penalty, A.in_shape), p.options, lambda x: x.T)


def _offset(p: Problem, case: Case, rng: np.random.Generator) -> tuple[Problem, Problem]:
    added, moved = p.A @ np.full(p.A.in_shape, OFFSET, np.float32), p._replace(read=lambda x: x - OFFSET)
    if case.noise == "Poisson":  # An offset in the counts would change their variance.
        return p, moved.with_options(noise=pg.Poisson(background=-added), bounds=(OFFSET, None))
    return p, moved._replace(b=p.b + added)


def _leaf_units(p: Problem, case: Case, rng: np.random.Generator) -> tuple[Problem, Problem]:
    def in_units(unit: float) -> Problem:
        shape = p.A.in_shape
        A = pg.as_operator(lambda x: jnp.stack([p.A @ x["a"], p.A @ x["b"] / unit]), {"a": shape, "b": shape})
        M = {"a": penalty(case.penalty, shape), "b": penalty(case.penalty, shape, unit)}
        return Problem(A, np.stack([p.b, p.b]), M, p.options, lambda x: jnp.stack([x["a"], x["b"] / unit]))

    return in_units(1.0), in_units(UNIT)


def _weights_of_one(p: Problem, *_: Any) -> tuple[Problem, Problem]:
    return p, p.with_options(weights=np.ones(p.b.shape, np.float32))


def _value_of_term(p: Problem, case: Case, rng: np.random.Generator) -> tuple[Problem, Problem]:
    term = penalty(case.penalty, p.A.in_shape, beta=BETA)
    return p._replace(M=term), p._replace(M=pg.Regularizer(term.value))


def _weights_on_penalty(p: Problem, *_: Any) -> tuple[Problem, Problem]:
    shape = p.A.in_shape
    weights, axes = np.full(shape, 7, np.float32), range(-1, -len(shape) - 1, -1)
    return p, p._replace(M=pg.TotalVariation(shape, weights=weights, axes=tuple(axes)))


SPELLINGS = {
    "A as a function": _as_function,
    "1.0 * A": _times_one,
    "a mask inside A": _mask,
    "whitening by hand": _whitening,
    "a phase": _phase,
    "the transposed image": _transposed,
    "an offset": _offset,
    "units for one leaf": _leaf_units,
    "weights of 1": _weights_of_one,
    "a Term's value": _value_of_term,
    "equal weights on the penalty": _weights_on_penalty,
}


def is_possible(case: Case) -> bool:
    needs_gaussian_mixture = case.spelling in ("whitening by hand", "a phase") or case.operator in ("MRI", *MORE_MRI)
    if case.noise == "Poisson" and needs_gaussian_mixture:
        return False
    if case.operator == "tomography" and case.shape in LARGE:  # Such a case would take minutes.
        return False
    if case.spelling == "the transposed image":
        return case.operator not in ("tomography", "signal")
    if case.spelling == "equal weights on the penalty":
        return case.penalty == "total variation"
    return case.spelling != "a Term's value" or case.penalty in ("total variation", "wavelets")


def cases(seed: int) -> Iterator[Case]:
    """Each spelling, penalty and noise model at one size, which is large for one case in four.

    The huge cases follow, and then each spelling with each further kind of MRI.
    """
    rng = np.random.default_rng(seed)
    for index, triple in enumerate(itertools.product(SPELLINGS, PENALTIES, NOISES)):
        sizes = SMALL if (index + seed) % 4 else LARGE
        shape = sizes[rng.integers(len(sizes))]
        candidates = (Case(*triple, str(kind), shape, 1000 * seed + index) for kind in rng.permutation(OPERATORS))
        yield from itertools.islice(filter(is_possible, candidates), 1)
    for spelling, shape in itertools.product(("A as a function", "a mask inside A"), HUGE):
        yield Case(spelling, "quadratic", "Gaussian", "reflecting blur", shape, seed)
    for index, (spelling, kind) in enumerate(itertools.product(SPELLINGS, MORE_MRI)):
        shape = SMALL[rng.integers(len(SMALL))]
        candidates = (Case(spelling, str(p), "Gaussian", kind, shape, seed + index) for p in rng.permutation(PENALTIES))
        yield from itertools.islice(filter(is_possible, candidates), 1)


class Outcome(NamedTuple):
    case: Case
    errors: tuple[float, ...]
    """Of each spelling: |x - truth| / |truth - its mean|."""
    statuses: tuple[str, ...]
    lambdas: tuple[float, ...]

    @property
    def disagreement(self) -> float:
        return float(np.nan_to_num(np.max(self.errors) / np.min(self.errors) - 1, nan=np.inf))


def compare(case: Case) -> Outcome:
    A, rng = (
        operator(case.operator, case.shape, np.random.default_rng(case.seed)),
        np.random.default_rng([case.seed, 1]),
    )
    truth = scene(case, rng)
    b, noise = measured(case, np.asarray(A @ truth), rng)
    found = []
    for p in SPELLINGS[case.spelling](Problem(A, b, penalty(case.penalty, truth.shape), noise), case, rng):
        sol = pg.solve(p.A, p.b, p.M, throw=False, **p.options)
        error = np.sqrt(np.mean(np.abs(p.read(sol.x) - truth) ** 2)) / truth.std()
        found.append((float(error), sol.status.name, float(sol.lam)))
    return Outcome(case, *zip(*found, strict=True))


def _in_32_bits(case: Case) -> Outcome:
    jax.config.update("jax_enable_x64", False)
    outcome = compare(case)
    jax.clear_caches()
    print(f"{outcome.disagreement:6.1%}", *outcome, flush=True)
    return outcome


def main() -> None:
    args = options(__doc__, list(SPELLINGS), seed=1)
    with workers() as pool:
        outcomes = list(pool.map(_in_32_bits, (case for case in cases(args.seed) if case.spelling in args.only)))
    rows = []
    for name in (*args.only, "all"):
        gaps = np.array([o.disagreement for o in outcomes if name in (o.case.spelling, "all")])
        rows.append([name, len(gaps), int(np.sum(gaps <= 0.05)), f"{gaps.max():.1%}"])
    table(args.out / "spellings.md", ["Spelling", "Cases", "Within 5%", "Worst"], rows)


if __name__ == "__main__":
    main()
