"""Counts and masks at the default settings, on data that SciPy and NumPy make."""

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
import skimage.transform
from numpy.testing import assert_allclose, assert_array_equal

import jaxpgkb as pg
from experiments.counts import counted, least_error, scene

CAMERA = skimage.transform.resize(skimage.data.camera() / 255, (140, 140), anti_aliasing=True)


def held_out(sol):
    return bool(sol.curve.held_out(sol.lam)[0])


def test_sparse_counts_beads_cells_and_an_unknown_gain():
    rng = np.random.default_rng(5)
    discs = 1.0 * (scene(rng, "cells", 128) > 0)
    cells = counted(rng, "cells", discs, 2000 * discs[6:-6, 6:-6].mean(), 1, 1.5)
    beads = counted(rng, "beads", scene(rng, "beads", 128), 30 * 280 / 128**2, 1, 1.5)
    sparse = [counted(rng, "photograph", CAMERA, level, 1, 1.5) for level in (0.025, 0.15)]
    for case, most in [(sparse[1], 0.5), (beads, 0.45), (cells, 0.11)]:
        sol = case.solve()
        assert sol.ok and held_out(sol) and case.error(sol.x) < most
    # With 400 counts in all, even the best lambda gives an error of 0.5 to 0.65.
    sol = sparse[0].solve()
    assert sol.ok and sparse[0].error(sol.x) < 1.5 * least_error(sparse[0], sol)
    assert_allclose(beads.A.crop(beads.solve().x).sum(), beads.b.sum(), rtol=0.02)
    assert cells.solve(pg.Fixed(0.0023), weights=np.ones(cells.b.shape, np.float32)).ok

    for level in (5, 500):
        case = counted(rng, "photograph", CAMERA, level, 1, 1.5)
        unscaled, *scaled = (case._replace(b=np.float32(gain * case.b)).solve() for gain in (1, 16, 256, 3.7))
        assert held_out(unscaled) == (level == 5)
        for sol, gain in zip(scaled, (16, 256, 3.7), strict=True):
            assert np.linalg.norm(sol.x / gain - unscaled.x) < 3e-3 * np.linalg.norm(unscaled.x)


def test_a_histogram_of_150_counts_beside_the_best_gaussian_filter():
    rng = np.random.default_rng(5)
    for _ in range(8):
        case = counted(rng, "histogram", scene(rng, "histogram"), 0.75, 1, 0)
        best = min(case.error(scipy.ndimage.gaussian_filter1d(case.b, width)) for width in np.geomspace(1, 30, 30))
        assert case.error(case.solve().x) < 1.5 * best


def test_the_gradient_of_a_lambda_that_held_data_out():
    rng = np.random.default_rng(5)
    b = 1.0 * rng.poisson(3 * scene(rng, "histogram"))

    def scaled(factor):
        return jax.numpy.log(
            pg.solve(pg.Identity(200), factor * b, pg.TotalVariation(200, 0.1), noise=pg.Poisson()).lam
        )

    assert_allclose(jax.grad(scaled)(1.0), (scaled(1.01) - scaled(0.99)) / 0.02, rtol=0.05)


def _masked_problems():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 40)
    b, blur = 50.0 + rng.poisson(30 + 25 * np.sin(7 * t)), pg.Convolution(np.array([0.25, 0.5, 0.25]), 40)
    smooth, edges, cg = pg.GradientPenalty(40), pg.TotalVariation(40), pg.Tikhonov(inner=pg.CG())
    weight = pg.Regularizer(lambda x: jax.numpy.sum(jax.numpy.sqrt(jax.numpy.diff(x) ** 2 + 25)))
    average = pg.Denoiser(lambda x: jax.numpy.convolve(jax.numpy.pad(x, 1, "edge"), np.array([1, 2, 1]) / 4, "valid"))
    problems = {
        "banded": (pg.Identity(40), smooth, pg.Tikhonov()),
        "dense": (blur, smooth, pg.Tikhonov()),
        "cg": (blur, smooth, pg.Tikhonov(pg.Fixed(0.1), inner=pg.CG())),
        "pgkb": (blur, smooth, cg),
        "pgkb, early stopping": (blur, smooth, pg.SPR(max_steps=4)),
        "split, Newton": (blur, edges, pg.Tikhonov()),
        "split, ADMM": (blur, edges, cg),
        "lbfgs": (blur, weight, pg.Tikhonov()),
        "anderson": (blur, average, pg.Tikhonov()),
        "dense, non-linear": (pg.NonLinear(lambda x: 80 * jax.numpy.exp(blur.mv(x)), 40), smooth, pg.Tikhonov()),
    }
    return b, problems


B, PROBLEMS = _masked_problems()
NOISES = {"Gaussian": None, "Outliers": pg.Outliers(), "Poisson": pg.Poisson()}
PAIRS = [(name, "Gaussian") for name in PROBLEMS]
PAIRS += [(name, noise) for name in ("split, Newton", "split, ADMM", "lbfgs", "anderson") for noise in list(NOISES)[1:]]


@pytest.mark.parametrize(("problem", "noise"), PAIRS, ids=lambda v: v.replace(" ", ""))
def test_no_masked_value_changes_a_bit_of_the_result(problem, noise):
    (A, M, solver), rng = PROBLEMS[problem], np.random.default_rng(1)
    weights = 1.0 * (rng.random(40) > 0.2)

    def solve(fill):
        sol = pg.solve(A, np.where(weights == 0, fill, B), M, solver, weights=weights, noise=NOISES[noise], throw=False)
        assert problem.startswith(sol.engine) and not sol.status.failed
        return sol.x, sol.lam, sol.criterion, sol.noise_std, sol.status.code

    first = solve(np.nan)
    for fill in (-9999, 65535, 1e20, np.inf, B + 1e-3 * rng.standard_normal(40)):
        jax.tree.map(assert_array_equal, solve(fill), first)


def _defocused(noise=0.01):
    psf, scene = np.float32(pg.problems.disc_psf(3)), CAMERA[:70, 35:105]
    b = scipy.signal.convolve(scene, psf, "valid") + noise * np.random.default_rng(0).standard_normal((64, 64))
    return np.float32(b), psf, scene[3:-3, 3:-3]


@pytest.mark.parametrize("offset", [0, 300])
def test_a_masked_value_is_not_taken_for_the_range_of_a_clipped_picture(offset):
    b, psf, truth = _defocused()
    b, weights = np.minimum(b, np.quantile(b, 0.97)) + offset, np.ones(b.shape, np.float32)
    weights[20:23, 20:23] = 0
    first, *rest = (pg.deblur(np.where(weights, b, np.float32(v)), psf, weights=weights) for v in (np.nan, -9999, 1e9))
    assert np.linalg.norm(first.x - offset - truth) < 0.6 * np.linalg.norm(b - offset - truth)
    for sol in rest:
        assert_array_equal(sol.x, first.x)


def test_a_hot_pixel_is_named_and_outliers_mends_it():
    b, psf, truth = _defocused()
    clean = np.linalg.norm(pg.deblur(b, psf).x - truth)
    b[10, 10] = 100
    with pytest.warns(pg.SolveWarning, match="Outliers"):
        assert pg.deblur(b, psf).status == "outlying_data"
    assert np.linalg.norm(pg.deblur(b, psf, noise=pg.Outliers()).x - truth) < 1.15 * clean
