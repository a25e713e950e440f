"""Non-linear models, against SciPy's `least_squares`, dense formulas and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from oracles import difference, error

import jaxpgkb as pg

rng = np.random.default_rng(0)
m, n = 30, 12
t = np.linspace(0, 1, n)
K, L, M = np.exp(-((np.linspace(0, 1, m)[:, None] - t) ** 2) / 0.02) / 3, difference(n), pg.GradientPenalty(n)
truth = 2 * np.sin(5 * t) + 1
b = K @ np.exp(truth) + 0.05 * rng.standard_normal(m)


def model(K=K):
    return pg.NonLinear(lambda x: K @ jnp.exp(x), n)


def simulate(x):
    return K @ np.exp(x)


def sensitivity(x):
    return K * np.exp(x)


def minimiser(residuals, start=truth, **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(residuals, start, "3-point", **tight, **options).x


def at(lam):
    return minimiser(lambda x: np.r_[simulate(x) - b, float(lam) ** 0.5 * L @ x])


def test_the_default_is_stationary_and_its_rule_holds_on_the_last_linearisation():
    post = pg.posterior(model(), b, M)
    sol, J = post.solution, sensitivity(np.asarray(post.solution.x))
    assert_allclose(sol.x, at(sol.lam), atol=1e-6)
    assert_allclose(pg.solve(J, b - simulate(sol.x) + J @ sol.x, M).lam, sol.lam, rtol=1e-5)
    assert_allclose(post.std, post.noise_std * np.diag(np.linalg.inv(J.T @ J + sol.lam * L.T @ L)) ** 0.5, rtol=1e-5)
    norms = np.asarray(sol.history.residual_norm[: sol.steps])
    assert_allclose(norms[-1], np.linalg.norm(simulate(sol.x) - b), rtol=1e-6)
    assert np.all(norms[2:] > 0.2 * norms[1:-1])  # lambda is held up, for a fall of 0.32 in the linearisation
    assert sol.history.lam[1] > 10 * sol.lam


def test_a_linear_model_gives_the_linear_answer_and_bad_ones_a_status():
    def solve(a, power=1.0):
        return pg.solve(pg.NonLinear(lambda x: K @ (x + a) ** power, n), b, M, throw=False)

    one = jnp.ones(())
    sol, linear = solve(one, one), pg.solve(K, b - K.sum(1), M)
    assert sol.ok
    assert_allclose(sol.x, linear.x, rtol=1e-6)
    assert_allclose(sol.lam, linear.lam, rtol=1e-5)
    assert solve(0 * one, 2 * one).status == "zero_jacobian"
    assert solve(-one, one / 2).status == "nonfinite_start"
    # The first step leaves the domain of the root, and is shortened.
    root = solve(1e4 * one, one / 2)
    assert root.status.name != "nonfinite_a" and np.all(root.x > -1e4) and root.history.residual_norm[0] < np.inf


@pytest.mark.parametrize("rule", [pg.GCV(), pg.Fixed(0.03), pg.Evidence()], ids=lambda rule: type(rule).__name__)
def test_gradients_have_the_true_hessian_and_the_change_in_lambda(rule):
    def loss(b, K, weights):
        sol = pg.solve(model(K), b, pg.GradientPenalty(n, weights=weights), pg.Tikhonov(rule, inner=pg.Direct()))
        return jnp.sum(sol.x * t) + jnp.log(sol.lam) + sol.residual_norm

    point = b, K, 1 + t
    for i, gradient in enumerate(jax.grad(loss, (0, 1, 2))(*point)):
        h = 1e-5 * np.random.default_rng(i).standard_normal(gradient.shape)
        up, down = (loss(*point[:i], point[i] + sign * h, *point[i + 1 :]) for sign in (1, -1))
        assert_allclose(np.vdot(gradient, h), (up - down) / 2, rtol=1e-4)


def test_weights_whitening_covariates_a_prior_and_a_stack():
    w, W, C = np.r_[0, 0, 1 + rng.random(m - 2)], np.eye(m) - 0.3 * np.eye(m, k=1), rng.standard_normal((m, 1))
    data = np.stack([np.where(w == 0, np.nan, b + 3 * C[:, 0]), b / 2])
    sol = pg.solve(model(), data, M, pg.Tikhonov(pg.Fixed(0.1)), weights=w, whiten=W, covariates=C, prior_mean=t)
    for y, x, c in zip(np.nan_to_num(data), sol.x, sol.coefficients, strict=True):

        def residuals(u, y=y):
            return np.r_[W @ (w * (simulate(u[:n]) + C @ u[n:] - y)), 0.1**0.5 * L @ (u[:n] - t)]

        assert_allclose(np.r_[x, c], minimiser(residuals, np.r_[truth, 0]), atol=1e-6)


def test_counts_total_variation_and_bounds():
    counts, beta = np.random.default_rng(1).poisson(20 * simulate(truth)), 0.05
    options = {"noise": pg.Poisson(background=1.0), "bounds": (None, 2.5)}
    sol = pg.solve(model(20 * K), counts, pg.TotalVariation(n, beta), pg.Tikhonov(pg.Fixed(1.0)), **options)

    def objective(x):
        mean = 20 * K @ jnp.exp(x) + 1
        return 2 * jnp.sum(mean - counts * jnp.log(mean)) + 2 * jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + beta**2))

    gradient, held = jax.grad(objective)(sol.x), sol.x == 2.5
    assert sol.engine == "split" and held.any() and np.all(gradient[held] < 0)
    assert_allclose(gradient[~held], 0, atol=1e-4)


def test_outliers_with_a_chosen_lambda():
    sol = pg.solve(model(), b + 30 * (np.arange(m) % 13 == 5), M, noise=pg.Outliers())
    assert error(sol.x, truth) < 2 * error(at(sol.lam), truth)


def test_several_lambdas_on_complex_data():
    Z = K * np.exp(1j * np.outer(np.arange(m) / 9, t))
    y = Z @ np.exp(truth) + 0.05 * rng.standard_normal(m)
    A = pg.NonLinear(lambda x: Z @ jnp.exp(jnp.minimum(x, 9)), n)
    sol = pg.solve(A, y, pg.Penalties(M, pg.Identity(n)), pg.Tikhonov(pg.Evidence()), real=True)
    a, c = np.sqrt(sol.lam)
    expected = minimiser(lambda x: np.r_[(Z @ np.exp(x) - y).view(float), a * L @ x, c * x])
    assert_allclose(sol.x, expected, atol=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_float32_in_any_units(unit):
    sol = pg.solve(model(np.float32(unit * K)), np.float32(unit * b), M)
    assert sol.x.dtype == np.float32
    assert error(sol.x, at(sol.lam / unit / unit)) < 3e-3


def test_a_large_problem_runs_on_pgkb():
    p = pg.problems.darcy(48)
    sol = pg.solve(p.A, p.b, p.M)
    gradient = jax.grad(lambda x: jnp.sum((p.A @ x - p.b) ** 2) + sol.lam * jnp.vdot(x, p.M @ x))
    assert sol.engine == "pgkb" and p.error(sol.x) < 0.2
    assert np.linalg.norm(gradient(sol.x)) < 1e-5 * np.linalg.norm(gradient(0 * sol.x))


def test_the_test_problems_on_uniform_ground():
    assert_allclose(pg.problems.sounding().A @ np.full(60, 3.0), np.repeat([[3], [np.pi / 2]], 40, 1))
    assert_allclose((pg.problems.darcy(33).A @ np.ones((33, 33)))[16, 16], 0.07367 / np.e, rtol=2e-3)  # by a series


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator])
def test_a_simulator_is_called_seldom(form):
    calls = []

    def logged(fn):
        return lambda x: (calls.append((fn, x)), fn(x))[1]

    A = pg.NonLinear(logged(simulate), n, logged(lambda x: form(sensitivity(x))))
    post = pg.posterior(A, b, M)
    sol, made = post.solution, len(calls)
    post.sample(jax.random.key(0))
    jacobians = [i for i, (fn, _) in enumerate(calls) if fn is not simulate]
    assert len(jacobians) == sol.steps and len(calls) == made <= 2 * sol.steps + 6
    assert all(np.array_equal(calls[i - 1][1], calls[i][1]) for i in jacobians)  # each follows f at the same x
    assert error(sol.x, at(sol.lam)) < 3e-4
    J = sensitivity(at(sol.lam))
    assert_allclose(post.std, post.noise_std * np.diag(np.linalg.inv(J.T @ J + sol.lam * L.T @ L)) ** 0.5, rtol=1e-2)


def test_a_simulator_stops_resumes_and_raises_as_itself(capsys):
    A = pg.NonLinear(simulate, n, sensitivity)
    with pytest.warns(pg.SolveWarning, match="x0"):
        early = pg.solve(A, b, M, pg.Tikhonov(max_steps=5, progress=True))
    assert early.status == "steps_not_settled" and "misfit" in capsys.readouterr().err
    assert_allclose(early.residual_norm, np.linalg.norm(simulate(early.x) - b))
    whole, resumed = pg.solve(A, b, M), pg.solve(A, b, M, x0=early)
    assert error(resumed.x, whole.x) < 3e-4 and resumed.steps < whole.steps
    with pytest.raises(ZeroDivisionError):
        pg.solve(pg.NonLinear(lambda x: 1 / 0 if x.any() else simulate(x), n, sensitivity), b, M)


@pytest.mark.parametrize(
    ("f", "jacobian", "status"),
    [
        (simulate, lambda x: K, "wrong_jacobian"),  # right at the start alone
        (simulate, lambda x: 3 * sensitivity(x), "wrong_jacobian"),
        (lambda x: simulate(x) + np.nan, lambda x: 1 / 0, "nonfinite_start"),
        (simulate, lambda x: np.nan * K, "nonfinite_a"),
        (lambda x: simulate(x) * (np.nan if x.max() > 1 else 1), sensitivity, "line_search_stalled"),
    ],
)
def test_bad_simulators(f, jacobian, status):
    assert pg.solve(pg.NonLinear(f, n, jacobian), b, M, throw=False).status.name == status


def test_a_simulator_under_jit_and_vmap():
    def solve(b):
        return pg.solve(pg.NonLinear(simulate, n, sensitivity), b, M, pg.Tikhonov(pg.Fixed(0.1))).x

    assert error(jax.jit(jax.vmap(solve))(np.stack([b / 2, b]))[1], at(0.1)) < 3e-4
    with pytest.raises(NotImplementedError, match="jacobian="):
        jax.grad(lambda b: solve(b)[0])(b)


def test_what_cannot_work_is_refused_by_name():
    for call, words in [
        (lambda: pg.solve(model(), b, M, pg.Hybrid()), "Hybrid"),
        (lambda: pg.solve(model(), b, pg.LearnedPenalty()), "LearnedPenalty"),
        (lambda: pg.solve(2 * model(), b, M), "inside its f"),
        (lambda: pg.bidiagonalize(model(), b, steps=2), "inside its f"),
        (lambda: pg.NonLinear(simulate, n), "jacobian="),
        (lambda: pg.solve(pg.NonLinear(simulate, n, lambda x: K.T), b, M), "data by unknowns"),
        (lambda: pg.solve(pg.NonLinear(simulate, n, sensitivity), np.stack([b, b]), M), "one sample"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()
    with pytest.raises(pg.SolveError, match="NonLinear"):
        pg.solve(lambda x: K @ jnp.exp(x), b, M)
