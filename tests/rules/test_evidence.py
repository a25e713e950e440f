"""`Evidence` and `Penalties`, against dense formulas and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from oracles import blur, difference, error, finite_difference, gcv, minimiser, minus_log_evidence, tikhonov
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from structured_problems import CASES, observed

import jaxpgkb as pg

EVIDENCE = pg.Tikhonov(pg.Evidence())


def profile(A, b, M):
    """The least criterion, and its lambda."""
    lam = minimiser(lambda lam: minus_log_evidence(A, b, M, lam))
    return minus_log_evidence(A, b, M, lam), lam


@pytest.mark.parametrize("name", ["reflecting", "periodic", "uneven", "complex"])
def test_the_criterion_and_lambda_are_the_dense_ones(name):
    if name == "complex":
        (A, b, M), weights, engine = blur(), None, "dense"
        A, b = pg.as_operator(3e3 * A * np.exp(0.1j * np.arange(32))[:, None]), b + 1j * blur(seed=1)[1]
        M = pg.as_operator(1e7 * M)
    else:
        (A, M, weights), b, engine = CASES[name][0](*CASES[name][1]), observed(name), CASES[name][2]
    sol = pg.solve(A, b, M, EVIDENCE, weights=weights)
    assert sol.engine == engine
    w = np.ones(b.size) if weights is None else weights
    rows = (w[:, None] * np.asarray(A.to_dense()))[w > 0]
    dense = rows, (w * np.ravel(b))[w > 0], np.asarray(M.to_dense())
    assert_allclose([sol.criterion, sol.lam], profile(*dense), 1e-5)
    criterion = jax.jit(pg.Evidence().criterion)
    for lam in (sol.lam, 30 * sol.lam):
        assert_allclose(criterion(sol.curve, lam), minus_log_evidence(*dense, lam), 1e-5)


def test_it_is_the_likelihood_of_a_gaussian_process():
    t = np.linspace(0, 10, 40)[:, None]
    y, kernel = np.sin(t[:, 0]) + 0.2 * np.random.default_rng(0).standard_normal(40), kernels.Matern(2.0, "fixed")
    sol = pg.solve(np.eye(40), y, np.linalg.inv(kernel(t)), EVIDENCE)
    theirs = GaussianProcessRegressor(kernels.ConstantKernel() * kernel + kernels.WhiteKernel(), alpha=0).fit(t, y)
    assert_allclose(-40 * sol.criterion, theirs.log_marginal_likelihood_value_, 1e-7)
    assert_allclose(sol.lam, theirs.kernel_.k2.noise_level / theirs.kernel_.k1.k1.constant_value, 1e-3)


def test_covariates_count_as_unknowns_with_no_penalty():
    (A, b, _), C = blur(), np.c_[np.ones(32), np.arange(32.0)]
    sol = pg.solve(A, b, None, EVIDENCE, covariates=C)
    assert_allclose([sol.criterion, sol.lam], profile(np.c_[A, C], b, np.diag(np.arange(34) < 32) * 1.0), 1e-5)


def family(t, n):
    kernel = jnp.exp(t[0]) * jnp.exp(-(np.arange(-3, 4) ** 2) * jnp.exp(t[1]))
    return pg.Convolution(kernel, n), pg.GradientPenalty(n, 1, 1 + t[2] * np.arange(n) / n)


@pytest.mark.parametrize(("engine", "n", "inner"), [("dense", 30, None), ("banded", 520, None), ("pgkb", 520, pg.CG())])
def test_gradients_agree_with_the_values(engine, n, inner):
    rng, t = np.random.default_rng(0), np.array([0.3, -1, 0.5])
    b = family(t, n)[0] @ np.cumsum(rng.standard_normal(n)) + rng.standard_normal(n)

    def both(t):
        A, M = family(t, n)
        sol = pg.solve(A, b, M, pg.Tikhonov(pg.Evidence(), inner=inner))
        assert sol.engine == engine
        return 2 * (jnp.stack([sol.criterion, jnp.log(sol.lam)]),)

    jacobian = jax.jit(jax.jacrev(both, has_aux=True))
    tolerance = 1e-3 if engine == "pgkb" else 1e-6
    assert_allclose(jacobian(t)[0], finite_difference(lambda t: jacobian(t)[1], t, 1e-2), tolerance, tolerance / 100)
    A, M = (np.asarray(op.to_dense()) for op in family(t, n))
    criterion, log_lam = jacobian(t)[1]
    slopes = [minus_log_evidence(A, b, M, np.exp(log_lam + step)) for step in (-0.1, 0, 0.1)]
    assert np.argmin(slopes) == 1
    assert abs(criterion - slopes[1]) < (0.02 if engine == "pgkb" else 1e-8)


def two_penalties(seed=0, n=40):
    rng, (A, _, M) = np.random.default_rng(seed), blur(n)
    x = np.linalg.solve(np.linalg.cholesky(0.1 * np.eye(n) + M).T, rng.standard_normal(n))
    return A, A @ x + 0.01 * rng.standard_normal(n), np.eye(n), M


@pytest.mark.parametrize(("rule", "criterion"), [(pg.Evidence(), minus_log_evidence), (pg.GCV(guard=0), gcv)])
def test_two_lambdas_are_the_dense_optimum(rule, criterion):
    A, b, small, smooth = two_penalties()
    sol = pg.solve(A, b, pg.Penalties(small, smooth), pg.Tikhonov(rule))

    def value(logs):
        return criterion(A, b, np.exp(logs[0]) * small + np.exp(logs[1]) * smooth, 1)

    best = scipy.optimize.minimize(value, np.log([1e-4, 1e-4]), method="Nelder-Mead", tol=1e-12)
    assert_allclose(sol.criterion, best.fun, 1e-7)
    assert error(sol.x, tikhonov(A, b, sol.lam[0] * small + sol.lam[1] * smooth, 1)) < 1e-8
    assert error(sol.lam, np.exp(best.x)) < 1e-3
    assert error(pg.solve(A, b, pg.Penalties(small, smooth), pg.Tikhonov(pg.Fixed(sol.lam))).x, sol.x) < 1e-8


def test_the_gradient_of_two_lambdas():
    A, b, small, smooth = two_penalties()

    def logs(t):
        sol = pg.solve(A, b + t[0] * np.sin(np.arange(40)), pg.Penalties(small, smooth + t[1] * A), EVIDENCE)
        return 2 * (jnp.append(jnp.log(sol.lam), sol.x[7]),)

    A, t = (A + A.T) / 2, np.array([0.0, 0.01])
    jacobian = jax.jit(jax.jacrev(logs, has_aux=True))
    assert_allclose(jacobian(t)[0], finite_difference(lambda t: jacobian(t)[1], t, 1e-4), 1e-4)


def test_an_infinite_lambda_is_an_answer():
    rng, D = np.random.default_rng(0), difference(20, 2)
    across, down = np.kron(np.eye(2), D.T @ D), np.kron([[1, -1], [-1, 1]], np.eye(20))
    wave, noise = np.sin(np.arange(20) / 3), 0.3 * rng.standard_normal(20)
    ripple = D.T @ (0.05 * (-1) ** np.arange(18))  # the two rows differ by nothing that a smooth x could explain
    b = np.r_[wave + noise + ripple, wave + noise - ripple]
    sol = pg.solve(np.eye(40), b, pg.Penalties(across, down), EVIDENCE)
    assert sol.ok and sol.lam[1] > 1e5 * sol.lam[0]
    assert_allclose(sol.x[:20], sol.x[20:], atol=1e-5)


def test_total_variation_beside_a_quadratic_penalty():
    t = np.arange(100)
    x = (t > 30) - 0.5 * (t > 70)
    b = x + 0.1 * np.random.default_rng(0).standard_normal(100)
    M = pg.Penalties(pg.TotalVariation(100), pg.GradientPenalty(100, 2))
    sol = pg.solve(pg.Identity(100), b, M)
    assert error(sol.x, x) < 0.5 * error(b, x)
    assert error(pg.solve(pg.Identity(100), b, M, pg.Tikhonov(pg.Fixed(sol.lam))).x, sol.x) < 1e-4


def test_what_penalties_cannot_do_is_refused_by_name():
    A, b, small, smooth = two_penalties()
    for solver, words in [
        (pg.Tikhonov(pg.LCurve()), "LCurve cannot choose"),
        (pg.Hybrid(), "Hybrid cannot choose"),
        (pg.Tikhonov(pg.Fixed(1.0)), "each of the 2 Penalties"),
    ]:
        with pytest.raises(ValueError, match=words):
            pg.solve(A, b, pg.Penalties(small, smooth), solver)
    with pytest.raises(ValueError, match="one real number"):
        pg.solve(A, b, small, pg.Tikhonov(pg.Fixed([1, 2])))


def test_eight_lambdas():
    rng = np.random.default_rng(0)
    A, group = rng.standard_normal((120, 64)), np.arange(64) // 8
    b = A @ (10 ** rng.uniform(-1, 1, 8)[group] * rng.standard_normal(64)) + rng.standard_normal(120)
    M = pg.Penalties(*(np.diag(1.0 * (group == k)) for k in range(8)))
    best = scipy.optimize.minimize(
        lambda v: minus_log_evidence(A, b, np.diag(np.exp(v)[group]), 1), np.zeros(8), jac="3-point", tol=1e-10
    )
    assert_allclose(pg.solve(A, b, M, pg.Tikhonov(pg.Evidence())).lam, np.exp(best.x), 1e-3)


def test_what_would_take_hundreds_of_solves_is_factorised_further():
    A, b = pg.as_operator(lambda x: x + jnp.roll(x, 1, 0), (25, 25)), np.ones((25, 25))
    M = pg.GradientPenalty((25, 25), 2)

    def engine(M, rule):
        return jax.eval_shape(lambda: pg.solve(A, b, M, pg.Tikhonov(rule))).engine

    assert engine(M, pg.Evidence()) == engine(pg.Penalties(M, pg.Identity((25, 25))), pg.GCV()) == "dense"
    assert engine(M, pg.GCV()) == engine(M, pg.Evidence(probes=8)) == "pgkb"
