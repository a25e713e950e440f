"""Data as people have it: the default call is near the best lambda, or says why not."""

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
import skimage.data
from numpy.testing import assert_allclose
from oracles import blur, error

import jaxpgkb as pg
from experiments.common import compressed, framed_camera


def noise(*shape):
    return np.random.RandomState(0).randn(*shape)


def excess(A, b, M, truth):
    """The default call's error over the least."""
    sol = pg.solve(A, b, M)
    lams = float(sol.lam) * np.logspace(-2, 3, 26)
    return error(sol.x, truth) / min(error(pg.solve(A, b, M, pg.Tikhonov(pg.Fixed(lam))).x, truth) for lam in lams)


def test_compressed_and_resampled_photographs():
    x = skimage.data.camera()[192:320, 192:320] / 255
    clean, smooth = scipy.ndimage.gaussian_filter(x, 1.2), scipy.ndimage.gaussian_filter(noise(128, 128), 0.7)
    A, M = pg.Convolution(pg.problems.gaussian_psf(1.2, 5), x.shape, "reflect"), pg.GradientPenalty(x.shape)
    white = clean + 0.01 * noise(128, 128)
    assert excess(A, white, M, x) < 1.05
    assert excess(A, compressed(255 * white, 85) / 255, M, x) < 1.3
    assert excess(A, clean + 0.01 * smooth / smooth.std(), M, x) < 2.5


def test_drifting_noise_and_a_residual_that_is_not_noise():
    x, A, M = np.sin(2 * np.pi * np.arange(300) / 300), pg.Identity(300), pg.GradientPenalty(300, 2)
    assert excess(A, x + scipy.signal.lfilter([1], [1, -0.6], 0.2 * noise(300)), M, x) < 1.3
    t = np.arange(60.0)
    pulses = np.exp(-((t[:, None] - [15, 30, 45]) ** 2) / 20)
    with pytest.warns(pg.SolveWarning, match="not noise.*origin"):
        pg.solve(pulses, np.roll(pulses.sum(1), 5) + 0.01 * noise(60))
    assert pg.solve(pulses, pulses.sum(1) + 0.01 * noise(60)).ok


def test_a_wrong_boundary_is_named():
    b, psf, _ = framed_camera()
    b, shape = np.float32(b[:96, :96]), (96, 96)
    with pytest.warns(pg.SolveWarning, match="boundary"):
        pg.solve(pg.Convolution(np.float32(psf), shape), b, pg.GradientPenalty(shape))


def test_total_variation_denoises_and_ignores_a_hot_pixel():
    i = np.arange(64) - 32
    x, penalty = 1000.0 * (i**2 + i[:, None] ** 2 <= 400), pg.TotalVariation((64, 64))
    b = x + 50 * noise(64, 64)
    assert np.sqrt(np.mean((pg.solve(pg.Identity(x.shape), b, penalty).x - x) ** 2)) < 14
    hot = b + 1e6 * (np.arange(b.size).reshape(b.shape) == 5)
    assert_allclose(penalty.scaled_to(hot).beta, penalty.scaled_to(b).beta, rtol=0.02)


@pytest.mark.parametrize("rows", [np.arange(100), np.arange(100) % 80], ids=["centred", "repeated"])
def test_data_that_obey_an_exact_constraint(rows):
    rng = np.random.default_rng(0)
    X, x = rng.standard_normal((100, 400)), rng.standard_normal(400) / 20
    b = X @ x + 0.7 * rng.standard_normal(100)
    X, b = (v[rows] - v[rows].mean(0) for v in (X, b))
    least = min(error(X.T @ np.linalg.solve(X @ X.T + lam * np.eye(100), b), x) for lam in np.logspace(-1, 4, 26))
    assert error(pg.solve(X, b, throw=False).x, x) < 1.15 * least < 1.1


def test_the_l_curve_ignores_a_bend_at_its_end():
    p = pg.problems.gauss1d(noise=0.2)
    assert p.error(pg.solve(p.A, p.b, p.M, pg.Tikhonov(pg.LCurve())).x) < 0.1


@pytest.mark.parametrize(("dtype", "gap"), [("float64", 1500), ("float32", 300)])
def test_a_gap_is_filled_or_doubted(dtype, gap):
    n = 10_000
    b, weights = np.sin(np.arange(n) / 500) + 0.1 * noise(n), 1.0 * (np.abs(np.arange(n) - 5000) >= gap / 2)
    D = scipy.sparse.diags([1.0, -2, 1], [0, 1, 2], (n - 2, n))
    augmented = scipy.sparse.bmat([[scipy.sparse.diags(weights), D.T], [D, -scipy.sparse.eye(n - 2)]]).tocsc()
    expected = scipy.sparse.linalg.spsolve(augmented, np.r_[weights * b, np.zeros(n - 2)])[:n]
    for A, engine in [(pg.Identity(n), "banded"), (lambda x: x, "cg")]:
        sol = pg.Tikhonov(pg.Fixed(1))(
            A, b.astype(dtype), pg.GradientPenalty(n, 2), weights=weights.astype(dtype), throw=False
        )
        assert sol.engine == engine
        assert (sol.ok and error(sol.x, expected) < 1e-4) or (engine == "cg" and not sol.ok)


def test_a_pedestal_in_float32():
    A = pg.Convolution(np.float32(pg.problems.gaussian_psf(1.5, 5)), (64, 64), "reflect")
    b, weights = np.float32(A @ pg.problems.photograph(64) + 0.01 * noise(64, 64)), np.ones((64, 64), np.float32)
    weights[20:35, 20:35] = 0
    low, high = (pg.solve(A, b + c, pg.GradientPenalty((64, 64)), weights=weights).x - c for c in (0, 10_000))
    assert error(high, low) < 0.02  # the data themselves are rounded to 0.001, a tenth of their noise


@pytest.mark.parametrize("order", [2, 3])
def test_heavy_smoothing_in_float32(order):
    x = np.sin(2 * np.pi * np.arange(2000) / 2000)
    sol = pg.solve(pg.Identity(2000), np.float32(x + 0.1 * noise(2000)), pg.GradientPenalty(2000, order))
    assert (sol.engine, sol.x.dtype) == ("banded", np.float32)
    assert error(sol.x, x) < 1.15 * 0.0134  # the error of textbook GCV in float64; the guard costs the rest
    assert_allclose(sol.noise_std, 0.1, rtol=0.05)


def test_physical_units_in_float32():
    A, b, M = map(np.float32, blur())
    natural = pg.solve(A, b, M, bounds=(0, None)).x
    for a, m in [(4e-21, 1), (1e15, 1e25), (1, 1e-30)]:
        assert error(a * np.float64(pg.solve(a * A, b, m * M, bounds=(0, None)).x), natural) < 1e-3


def test_internal_products_ask_for_full_precision():
    A, b, _ = blur()
    for op, data, penalty in [(A, b, pg.FilterPenalty([1.0, -1], 32)), (pg.Radon((4, 4), 3), np.ones((6, 3)), None)]:
        for inner in (pg.Direct(), pg.CG()):
            text = str(jax.make_jaxpr(lambda b, op=op, M=penalty, i=inner: pg.Tikhonov(inner=i)(op, b, M).x)(data))
            assert text.count("dot_general[") == text.count("precision=(Precision.HIGHEST") > 0
