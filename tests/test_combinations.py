"""Error bars, the evidence and statuses, where features meet. Each case was once a wrong number or an obscure error."""

import os
import stat

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse
from numpy.testing import assert_allclose
from oracles import blur, difference, error, minus_log_evidence, tikhonov

import jaxpgkb as pg
from jaxpgkb.linear.covariance import root_product
from jaxpgkb.solution import MESSAGES, Code

KEY = jax.random.key(0)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def fixed(lam, inner=None):
    return pg.Tikhonov(pg.Fixed(lam), inner=inner)


def assert_near_the_dense_deviations(post, G):
    relative = np.ravel(post.std) / (post.noise_std * np.sqrt(np.diag(np.linalg.inv(G)))) - 1
    assert post.ok and np.sqrt(np.mean(relative**2)) < 0.06 and np.mean(np.abs(relative) < 0.3) > 0.98


@pytest.mark.parametrize("inner", [None, pg.CG()], ids=["dense", "sampled"])
def test_a_gap_in_a_signal(inner):
    D, seen = difference(700, 2), np.abs(np.arange(700) - 349.5) > 100
    b, M = np.sin(np.arange(700) / 40) + 0.1 * noise(700), pg.gram(scipy.sparse.csr_array(D))
    post = pg.posterior(pg.Identity(700), b, M, fixed(30.0, inner), weights=seen)
    assert_near_the_dense_deviations(post, np.diag(seen) + 30 * D.T @ D)


def test_a_hole_in_a_picture():
    seen, M = np.pad(np.zeros((32, 32)), 8, constant_values=1), pg.GradientPenalty((48, 48), 2)
    post = pg.posterior(pg.Identity((48, 48)), pg.problems.photograph(48), M, fixed(1.0), weights=seen)
    assert post.solution.engine == "cg"
    assert_near_the_dense_deviations(post, np.diag(seen.ravel()) + M.to_dense())


def test_heavy_smoothing_takes_an_exact_root_or_gets_a_caution():
    D, b, solver = difference(700, 2), np.sin(np.arange(700) / 200) + 0.1 * noise(700), fixed(1e7, pg.CG())
    post = pg.posterior(pg.Identity(700), b, pg.FilterPenalty([[1, -2, 1]], 700), solver)
    assert_near_the_dense_deviations(post, np.eye(700) + 1e7 * D.T @ D)
    assert_allclose(np.mean(np.std(post.sample(KEY, 50), 0) / post.std), 1, 0.15)
    with pytest.warns(pg.SolveWarning, match="square root is not known"):
        post = pg.posterior(pg.Identity(700), b, scipy.sparse.csr_array(D.T @ D), solver)
    assert post.solution.ok and post.status == "inexact_error_bars"


@pytest.mark.parametrize(
    "M",
    [
        pg.Laplacian((4, 5)),
        pg.TotalVariation((4, 5), 0.3).hessian(noise(4, 5)),
        pg.Laplacian((4, 5)) - 0.2 * pg.Identity((4, 5)),
    ],
    ids=["laplacian", "hessian", "negative term"],
)
def test_further_roots(M):
    def apply(e):
        arrays = iter(e)
        return root_product(M, lambda shape: next(arrays)[*map(slice, shape)], float).ravel()

    R = jax.jit(jax.jacfwd(apply))(jnp.zeros((4, 5, 6))).reshape(20, -1)
    assert error(R @ R.T, M.to_dense()) < (1e-12 if M._has_root() else 1e-4)


def test_a_sum_whose_terms_are_not_semidefinite():
    (A, b, M), solver = blur(), fixed(0.05, pg.CG())
    degrees = np.diag(np.diag(M))
    post = pg.posterior(A, b, pg.as_operator(degrees) - pg.as_operator(degrees - M), solver)
    assert_near_the_dense_deviations(post, A.T @ A + 0.05 * M)

    def width(factor):
        return pg.posterior(A, b, pg.GradientPenalty(32) + factor * pg.Identity(32), solver).std.sum()

    assert np.isfinite(jax.grad(width)(0.0))


def test_the_width_at_a_bound():
    b, bounds = np.array([-0.3, 1, 2, 1.5]), (np.array([0, 0, 0, 1.4]), np.array([9, 9, 9, 1.4]))
    post = pg.posterior(np.eye(4), b, None, fixed(1e-6), bounds=bounds, noise_std=0.1)
    assert_allclose(post.std, [0.0266, 0.1, 0.1, 0], 0.2)  # the first is that of a normal, cut off at three deviations
    assert np.all(post.sample(KEY, 5)[:, 3] == 1.4)


def test_real_data_are_not_counted_twice_beside_a_complex_penalty():
    A, b, _ = blur()
    L = np.abs(np.fft.fftfreq(32))[:, None] * np.fft.fft(np.eye(32))
    ours, expected = pg.posterior(A, b, pg.gram(L), real=True), pg.posterior(A, b, (L.conj().T @ L).real)
    assert error(ours.std, expected.std) < 1e-6 and error(ours.solution.lam, expected.solution.lam) < 1e-6


def test_the_covariance_of_a_complex_x_under_total_variation():
    A, b, _ = blur(12)
    post = pg.posterior(A, b + 0.2j * blur(12, 1)[1], pg.TotalVariation(12, 0.05), fixed(0.05))
    covariance = post.covariance.to_dense(complex)
    assert_allclose(np.diag(covariance), post.std**2, 1e-8)
    assert_allclose(post.covariance @ (1j * b), 1j * covariance @ b, 1e-8)


@pytest.mark.parametrize(
    "M",
    [0.5 * pg.MaternPenalty(200, 20, 2.5), 1e7 * pg.GradientPenalty(200, 2) + 0.5 * pg.Identity(200)],
    ids=["matern", "sum"],
)
def test_a_small_eigenvalue_is_not_taken_for_zero(M):
    b = np.float32(3 + 0.1 * noise(200))
    assert_allclose(pg.solve(pg.Identity(200), b, M, fixed(1.0)).x.mean(), b.mean() / 1.5, 1e-4)


@pytest.mark.parametrize(("dtype", "length"), [(np.float32, 50), (np.float64, 200)])
def test_the_evidence_of_a_stiff_matern_penalty(dtype, length):
    values = (1 + length**2 / 8 * 4 * np.sin(np.pi * np.arange(200) / 400) ** 2) ** 4.5
    b = dtype(scipy.fft.idct(30 * noise(200) / np.sqrt(values), norm="ortho") + 0.1 * noise(400)[200:])
    sol = pg.solve(pg.Identity(200), b, pg.MaternPenalty(200, length, 4), pg.Tikhonov(pg.Evidence()))
    variances = 1 + 1 / (float(sol.lam) * values)
    scale = np.mean(scipy.fft.dct(np.float64(b), norm="ortho") ** 2 / variances)
    assert_allclose(sol.criterion, (1 + np.log(2 * np.pi * scale) + np.mean(np.log(variances))) / 2, 1e-4)


def test_an_evidence_that_has_lost_eigenvalues_says_so():
    A, b, _ = blur(100)
    M, solver = pg.MaternPenalty(100, 200, 4), pg.Tikhonov(pg.Evidence())
    assert not pg.solve(A, b, M, solver, throw=False).ok
    sol = pg.solve(A, b, M := pg.MaternPenalty(100, 5, 1), solver)
    assert_allclose(sol.criterion, minus_log_evidence(A, b, np.asarray(M.to_dense()), sol.lam), 1e-6)


def test_a_ratio_at_its_limit_gets_a_caution():
    b, M = (
        3 * np.linspace(0, 1, 200) + 0.1 * noise(200),
        pg.Penalties(pg.GradientPenalty(200, 2), np.eye(200, dtype="f")),
    )
    single, double = (
        pg.Tikhonov(pg.Evidence())(pg.Identity(200), t(b), M, throw=False) for t in (np.float32, np.array)
    )
    assert single.criterion > double.criterion + 0.01 and single.status == "low_precision"


def test_covariates_beside_a_stack():
    b, C, solver = noise(50, 2), np.c_[np.sin(np.arange(50)), np.cos(np.arange(50))], fixed(10.0)
    with pytest.raises(ValueError, match="columns or samples"):
        pg.solve(np.eye(50), b, None, solver, covariates=C)
    sol = pg.solve(np.eye(50), b, None, solver, covariates=np.stack([C, C], 1))
    expected = tikhonov(np.c_[np.eye(50), C], b, np.diag(np.arange(52) < 50), 10)
    assert error(sol.x, expected[:50]) < 1e-9


@pytest.mark.parametrize("deviation", [0.005, 0.5])
def test_a_well_posed_regression_is_least_squares(deviation):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A = np.c_[np.ones(120), rng.uniform(0, 10, 120), rng.standard_normal(120)]
        b = A @ [20, -3, 5] + deviation * rng.standard_normal(120)
        errors = deviation * np.sqrt(np.diag(np.linalg.inv(A.T @ A)))
        assert np.all(np.abs(pg.solve(np.float32(A), np.float32(b)).x - np.linalg.lstsq(A, b)[0]) < 0.3 * errors)


def test_rows_of_zeros_are_not_data():
    mask, x = np.random.default_rng(0).random(64) < 0.5, np.sin(np.arange(64) / 5)
    b = mask * (np.fft.fft(x, norm="ortho") + 0.05 * (noise(64) + 1j * noise(128)[64:]))
    M, solver = pg.GradientPenalty(64), pg.Tikhonov(inner=pg.CG())
    ours = pg.solve(lambda x: mask * jnp.fft.fft(x, norm="ortho"), b, M, solver, real=True, throw=False)
    theirs = pg.solve(lambda x: jnp.fft.fft(x, norm="ortho"), b, M, solver, real=True, weights=mask, throw=False)
    assert_allclose([ours.noise_std, ours.lam], [theirs.noise_std, theirs.lam], 1e-5)


@pytest.mark.parametrize("boundary", ["zero", "periodic"])
def test_a_gradient_at_a_tiny_lambda_in_float32(boundary):
    taps, M = np.float32([1, 4, 6, 4, 1]) / 16, pg.GradientPenalty(64) if boundary == "zero" else None
    b = np.float32(pg.Convolution(taps, 64, boundary) @ np.cumsum(noise(64)) + 1e-4 * noise(128)[64:])

    def criterion(taps):
        sol = pg.solve(pg.Convolution(taps, 64, boundary), b, M, pg.Tikhonov(pg.Evidence()))
        return sol.criterion, sol

    (single, sol), (double, _) = (jax.grad(criterion, has_aux=True)(v) for v in (taps, np.float64(taps)))
    assert sol.lam < 1e-7 and error(single, double) < 0.1


def test_shapes_that_are_unusual():
    A, b, _ = blur()
    W = difference(32)
    ours = pg.solve(A, b, None, fixed(0.1), whiten=W, noise=pg.Outliers())
    theirs = pg.solve(W @ A, W @ b, None, fixed(0.1), noise=pg.Outliers())
    assert error(ours.x, theirs.x) < 1e-3
    assert_allclose(pg.solve(pg.Identity(1), np.array([2.0]), pg.GradientPenalty(1), fixed(1.0)).x, 2)


def test_a_real_linear_operator_has_a_right_adjoint():
    op = pylops.signalprocessing.FFT(16, real=True)
    pg.check_adjoint(op)
    with pytest.raises(ValueError, match="wrong"):
        pg.check_adjoint(pylops.FunctionOperator(op.matvec, lambda y: 2 * op.rmatvec(y), 9, 16, dtype=complex))


def test_a_grid_that_is_too_small_is_among_the_causes():
    assert "smaller than the object" in MESSAGES[Code.RESIDUAL_NOT_NOISE]


def test_the_learned_penalty_asks_for_full_precision():
    program = jax.make_jaxpr(lambda image: pg.LearnedPenalty(channels=3)(image).weights)(np.ones((8, 8, 3)))
    assert "conv_general_dilated" in str(program) and "precision=None" not in str(program)


def test_a_saved_file_has_the_rights_of_any_other(tmp_path, monkeypatch):
    folders = []
    monkeypatch.setattr("os.fsync", lambda _: folders.extend(filter(os.path.isdir, tmp_path.iterdir())))
    pg.save(tmp_path / "ours", pg.Identity(3))
    (tmp_path / "other").touch()
    assert not folders and len({stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}) == 1


def test_textbook_gcv_finds_no_minimum_in_rounding():
    """Without noise, and with as many unknowns as data, it would interpolate."""
    for seed in range(10):
        local = np.random.default_rng(seed)
        A, x = np.eye(30) + 0.3 * np.eye(30, k=1), np.cumsum(np.cumsum(local.standard_normal(30)))
        sol = pg.solve(np.float32(A), np.float32(A @ x), pg.GradientPenalty(30), pg.Tikhonov(pg.GCV(0)), throw=False)
        assert sol.status.name in ("flat_criterion", "too_few_data")


def test_the_noise_level_beside_bounds():
    local = np.random.default_rng(0)
    A, x = local.standard_normal((60, 55)), np.maximum(local.standard_normal(55), 0)
    post = pg.posterior(A, A @ x + 0.1 * local.standard_normal(60), bounds=(0, None))
    assert_allclose(post.noise_std, post.solution.noise_std)
    assert 0.07 < post.noise_std < 0.13
