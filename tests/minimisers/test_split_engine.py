"""The split engine: each of its linear solves against SciPy, and inputs that are hard for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.sparse
from edge_problems import DISC, blocks, descended, point_solver_for, variation
from numpy.testing import assert_allclose
from oracles import blur, error

import jaxpgkb as pg
from jaxpgkb.linear.dense import Cholesky
from jaxpgkb.linear.sweep import Banded
from jaxpgkb.minimisers.linear_step import Circulant, TruncatedCG
from jaxpgkb.operators.sites import prox

A, b, M = blur()


@pytest.mark.parametrize(
    ("shape", "boundary", "weighted", "inverse"),
    [
        ((48, 47), "unknown", False, Circulant),
        ((13, 14, 15), "periodic", True, Circulant),
        ((2100,), "unknown", True, Circulant),
        ((48, 47), "zero", False, TruncatedCG),
        ((48, 47), "reflect", True, TruncatedCG),
    ],
)
def test_admm_reaches_the_minimiser(shape, boundary, weighted, inverse):
    rng = np.random.default_rng(1)
    psf = 1 + rng.random((15,) if len(shape) == 1 else (3, 4, 3)[: len(shape)])  # not symmetric
    op, steps = pg.Convolution(-psf / psf.sum(), shape, boundary), [2.0, 1.0, 0.5][: len(shape)]
    data = np.asarray(op @ blocks(op.in_shape)) + 0.02 * rng.standard_normal(shape)
    weights = rng.uniform(0.5, 2, shape) * (rng.random(shape) > 0.1) if weighted else None
    penalty = pg.TotalVariation(op.in_shape, 0.01, steps)
    assert type(point_solver_for(op, data, penalty, weights=weights).descent.minimiser.linear_step) is inverse

    def objective(x):
        return jnp.sum(((op @ x - data) * (weights if weighted else 1)) ** 2) + 0.005 * variation(x, 0.01, steps)

    sol = pg.solve(op, data, penalty, pg.Tikhonov(pg.Fixed(0.005)), weights=weights)
    expected = descended(objective, np.asarray(sol.x))
    assert sol.engine == "split" and error(sol.x - expected.mean(), expected - expected.mean()) < 3e-3


def test_admm_takes_counts_bounds_and_covariates():
    op, rng = pg.Convolution(DISC, (46, 46), "periodic"), np.random.default_rng(0)
    ramp = np.broadcast_to(np.linspace(0, 1, 46), (46, 46))
    counts = 1.0 * rng.poisson(np.abs(op @ (30 * blocks((46, 46)))) + 2 + 3 * ramp)
    options = {"noise": pg.Poisson(background=2), "bounds": (0, None), "covariates": ramp}
    assert not point_solver_for(op, counts, pg.TotalVariation((46, 46)), **options).descent.always_finishes
    sol = pg.solve(op, counts, pg.TotalVariation((46, 46), 0.3), pg.Tikhonov(pg.Fixed(0.05)), **options)

    def objective(v):
        mean = op @ v[:-1].reshape(46, 46) + 2 + v[-1] * ramp
        return 2 * jnp.sum(mean - counts * jnp.log(mean)) + 0.05 * variation(v[:-1].reshape(46, 46), 0.3)

    found = np.append(sol.x, sol.coefficients)
    assert sol.x.min() == 0 and error(found, descended(objective, found, len(found) * [(0, None)])) < 3e-3


def test_small_and_banded_problems_are_factorised():
    small, signal = (
        point_solver_for(A, b, pg.TotalVariation(32)),
        point_solver_for(pg.Identity(9000), np.ones(9000), pg.Sparsity(9000)),
    )
    assert (type(small.factors), type(signal.factors), small.signs, signal.signs) == (Cholesky, Banded, None, None)


@pytest.mark.parametrize("term", [pg.TotalVariation(50, 0.05), pg.Sparsity(50, beta=0.05), pg.PeronaMalik(50, 0.5)])
def test_the_proximal_map_follows_from_the_weight(term):
    g = d = jnp.linspace(-3, 3, 50)[None]
    for _ in range(8):
        d = prox(term, g, 0.7, d, 1.0)
    assert_allclose(d * (1 + 0.7 * term.weight(jnp.abs(d))), g, atol=1e-12)


@pytest.mark.parametrize("kind", [pg.TotalVariation, pg.Sparsity])
def test_no_signal_gives_zero_at_once(kind):
    for sol in pg.solve(A, 0 * b, kind(32)), pg.deblur(np.zeros((50, 50)), DISC, penalty=kind):
        assert not sol.x.any() and sol.steps < 10


@pytest.mark.parametrize("psf", [np.ones((1, 1)), np.pad([[1.0]], 1)], ids=["1", "3"])
def test_a_solution_that_lies_on_its_bounds(psf):
    image = np.float32(255 * (blocks((48, 48)) > 0))
    assert error(pg.deblur(image, np.float32(psf), bounds=(0, 255)).x, image) < 5e-3


def test_an_inverse_laplace_transform_matches_nnls():
    t, tau = np.geomspace(1e-3, 10, 80), np.geomspace(1e-3, 10, 600)
    matrix = np.exp(-t[:, None] / tau)
    data = matrix @ np.exp(-(np.log(tau / 0.05) ** 2) / 0.1) + 0.01 * np.random.default_rng(0).standard_normal(80)
    sol = pg.solve(lambda x: matrix @ x, data, pg.Identity(600), bounds=(0, None))
    stacked = np.r_[matrix, np.sqrt(sol.lam) * np.eye(600)]
    assert error(sol.x, scipy.optimize.nnls(stacked, np.pad(data, (0, 600)), maxiter=60000)[0]) < 1e-6


def test_few_counts_are_not_smoothed_away():
    i, penalty = np.arange(200), pg.GradientPenalty(200, 2)
    truth = 5 * np.exp(-((i - 70) ** 2) / 100) + 2 * np.exp(-((i - 130) ** 2) / 300)
    counts = np.random.default_rng(0).poisson(truth, (9, 200))
    sol = pg.solve(pg.Identity(200), counts, penalty, noise=pg.Poisson(), bounds=(0, None))
    assert np.median([error(x, truth) for x in sol.x]) < 0.3


def test_outliers_where_there_are_none():
    strokes, star = np.full((52, 52), 255.0), np.full((52, 52), 10.0)
    strokes[8:40, 15:17] = strokes[30:33, 10:44] = 0
    star[20, 30] = 2000
    for scene in strokes, star:
        sol = pg.deblur(np.rint(scipy.signal.convolve(scene, DISC, "valid")), DISC, noise=pg.Outliers())
        assert np.std(sol.x - scene[2:-2, 2:-2]) < 1.5


@pytest.mark.parametrize(("side", "sign"), [("above", 1), ("below", -1)])
def test_a_baseline_under_peaks(side, sign):
    t, rng = np.linspace(0, 1, 600), np.random.default_rng(3)
    peaks = sum(rng.uniform(5, 15) * np.exp(-(((t - c) / 0.006) ** 2)) for c in (0.1, 0.35, 0.45, 0.7, 0.9))
    data = np.cos(4 * t) + sign * peaks + 0.1 * rng.standard_normal(600)
    sol = pg.solve(pg.Identity(600), data, pg.GradientPenalty(600, 2), noise=pg.Outliers(side), throw=False)
    assert not sol.status.failed and np.sqrt(np.mean((sol.x - np.cos(4 * t)) ** 2)) < 0.05


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pg.TotalVariation((4, 4), spacing=[1, 2, 3]), "one for each axis"),
        (lambda: pg.PeronaMalik(4, spacing=[np.arange(4)]), "has to be even"),
        (lambda: pg.TotalVariation(4, spacing=0), "above 0"),
        (lambda: pg.Outliers("up"), '"above", "below" or None'),
    ],
)
def test_mistakes_are_refused_by_name(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_the_bar_shows_the_way_to_the_tolerance(monkeypatch):
    shown = []
    monkeypatch.setattr("jaxpgkb.plumbing.progress._advance", lambda step, percent, notes: shown.append(int(percent)))
    p = pg.problems.snapshot(48, radius=2)
    pg.deblur(p.b, DISC, pg.Tikhonov(progress=True))
    jax.effects_barrier()
    assert shown[0] < 10 and shown[-1] == 100 and len(set(shown)) > 10


def test_one_huge_column_does_not_pass_for_rounding_error():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 80)
    matrix = np.c_[1e8 * (t > 0.9) * t, np.exp(-(((t[:, None] - t[::2]) / 0.1) ** 2))]
    data = matrix[:, [10, 25]].sum(1) + 1e-3 * rng.standard_normal(80)
    L = np.diff(np.eye(41)[1:], axis=0)
    sol = pg.solve(matrix, data, L.T @ L, pg.Tikhonov(pg.Fixed(1e-6)), bounds=(0, None))
    assert sol.ok and sol.engine == "split"
    assert error(sol.x, scipy.optimize.nnls(np.r_[matrix, 1e-3 * L], np.r_[data, np.zeros(39)])[0]) < 1e-5


def test_a_frame_that_nothing_ties_down_gets_a_caution():
    weights, M = np.ones((3, 30, 30)), pg.TotalVariation((3, 30, 30), axes=(1, 2))
    weights[1] = 0
    sol = pg.solve(
        pg.Identity(M.in_shape), blocks(M.in_shape), M, pg.Tikhonov(pg.Fixed(0.1)), weights=weights, throw=False
    )
    assert sol.status == "shared_null_space"
