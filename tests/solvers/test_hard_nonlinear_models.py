"""Non-linear models that are hard, and problems whose answer is not what it seems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from oracles import difference, error

import jaxpgkb as pg

rng = np.random.default_rng(0)
K, TRUTH = np.abs(rng.standard_normal((60, 40))) * (np.arange(40) < 32), 0.5 * np.sin(np.arange(40) / 4)
NOISE, M = 0.02 * rng.standard_normal(60), pg.GradientPenalty(40)
B = K @ np.exp(-TRUTH) + NOISE
ON_HOST = pg.NonLinear(lambda x: K @ np.exp(-x), 40, lambda x: -K * np.exp(-x))
IN_JAX = pg.NonLinear(lambda x: K @ jnp.exp(-x), 40)


def test_a_misfit_that_cannot_be_reached_gives_the_best_finite_fit():
    sol = pg.solve(ON_HOST, B, M, pg.Tikhonov(pg.Discrepancy(0.5 * np.linalg.norm(NOISE))), throw=False)
    assert sol.status == "no_root" and np.abs(sol.x).max() < 0.55
    assert_allclose(np.linalg.norm(K @ np.exp(-sol.x) - B) ** 2, np.linalg.lstsq(K[:, :32], B)[1], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("host", [True, False], ids=["host", "jax"])
def test_no_noise_level_or_start_gives_an_x_that_is_not_finite_or_fits_worse(host):
    rng = np.random.default_rng(1)
    for _ in range(16):
        matrix = np.exp(-(((np.linspace(0, 1, 60)[:, None] - np.linspace(0, 1, 40)) / rng.uniform(0.01, 0.1)) ** 2))
        matrix *= np.arange(40) < rng.integers(28, 41)
        b, x0 = matrix @ np.exp(-TRUTH) + NOISE, rng.uniform(-4, 4) + rng.uniform(0, 2) * rng.standard_normal(40)
        A = pg.NonLinear(jax.tree_util.Partial(lambda K, x: K @ jnp.exp(-x), matrix), 40)
        if host:
            A = pg.NonLinear(lambda x, K=matrix: K @ np.exp(-x), 40, lambda x, K=matrix: -K * np.exp(-x))
        rule = pg.Discrepancy(10 ** rng.uniform(-1.5, 1) * np.linalg.norm(NOISE))
        x = np.asarray(pg.solve(A, b, M, pg.Tikhonov(rule), x0=x0, throw=False).x)
        assert np.all(np.isfinite(x))
        assert np.linalg.norm(matrix @ np.exp(-x) - b) <= np.linalg.norm(matrix @ np.exp(-x0) - b)


def test_a_complex_unknown_behind_real_data():
    rng = np.random.default_rng(0)
    rows, z = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((240, 30), (30,)))
    b = np.abs(rows @ z) ** 2 + rng.standard_normal(240)
    sol = pg.solve(pg.NonLinear(lambda x: jnp.abs(rows @ x) ** 2, 30), b, x0=z)
    assert error(sol.x, z) < 0.005
    assert_allclose(sol.noise_std, 1, rtol=0.15)


@jax.custom_vjp
def by_custom_vjp(x):
    return jnp.exp(-x)


by_custom_vjp.defvjp(lambda x: (jnp.exp(-x), x), lambda x, g: (-jnp.exp(-x) * g,))


def by_while_loop(x):
    return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * jnp.exp(-x / 3)), (0, 1 + 0 * x))[1]


def by_ode(x):
    return odeint(lambda y, t, k: -k * y, jnp.ones(40), jnp.array([0.0, 1.0]), x)[1]


@pytest.mark.parametrize("decay", [by_custom_vjp, by_while_loop, by_ode], ids=lambda f: f.__name__)
def test_a_model_with_one_mode_of_differentiation(decay):
    assert error(pg.solve(pg.NonLinear(lambda x: K @ decay(x), 40), B, M).x, pg.solve(IN_JAX, B, M).x) < 1e-4


def first_arrivals(rows, columns, sources, receivers):
    """Times along shortest paths between cells, in the logarithm of the velocity; and their Jacobian."""
    n, places = rows * columns, np.indices((rows, columns)).reshape(2, -1).T
    lengths = np.linalg.norm(places[:, None] - places, axis=-1)
    i, j = np.nonzero((lengths > 0) & (lengths < 1.5))

    def paths(x):
        slowness = np.exp(-x.ravel())
        graph = scipy.sparse.csr_array((lengths[i, j] * (slowness[i] + slowness[j]) / 2, (i, j)), (n, n))
        return scipy.sparse.csgraph.dijkstra(graph, True, sources, True)

    def jacobian(x):
        before, J = paths(x)[1], np.zeros((len(sources), len(receivers), n))
        for s, r in np.ndindex(J.shape[:2]):
            cell = receivers[r]
            while (last := before[s, cell]) >= 0:
                J[s, r, [cell, last]] += lengths[cell, last] / 2
                cell = last
        return -J.reshape(-1, n) * np.exp(-x.ravel())

    return lambda x: paths(x)[0][:, receivers].ravel(), jacobian


def test_a_model_with_corners_ends_where_levenberg_marquardt_can_gain_no_more():
    cells, rng, lam = np.arange(392).reshape(14, 28), np.random.default_rng(0), 0.1
    f, jacobian = first_arrivals(14, 28, cells[:, 0], cells[:, -1])
    truth = scipy.ndimage.gaussian_filter(rng.standard_normal((14, 28)), 2)
    b, penalty = f(0.1 * truth / truth.std()) + 0.3 * rng.standard_normal(196), pg.GradientPenalty((14, 28))
    # At the uniform start, f has a corner for every datum.
    sol = pg.solve(pg.NonLinear(f, (14, 28), jacobian), b, penalty, pg.Tikhonov(pg.Fixed(lam)), throw=False)
    assert not sol.status.failed
    x, P, mu = np.ravel(sol.x), lam * np.asarray(penalty.to_dense()), 1.0

    def objective(x):
        return np.sum((f(x) - b) ** 2) + x @ P @ x

    ours = objective(x)
    for _ in range(40):
        J = jacobian(x)
        y = x + np.linalg.solve(J.T @ J + P + mu * np.eye(392), J.T @ (b - f(x)) - P @ x)
        x, mu = (y, mu / 3) if objective(y) < objective(x) else (x, 4 * mu)
    assert ours < 1.02 * objective(x)


@pytest.mark.parametrize("kind", ["pgkb", "cg", "split"])
def test_a_region_that_nothing_sees(kind):
    cells, rng = np.arange(2500).reshape(50, 50), np.random.default_rng(0)
    edges = np.r_[np.c_[cells[:, :-1].ravel(), cells[:, 1:].ravel()], np.c_[cells[:-1].ravel(), cells[1:].ravel()]]
    left, b = cells.ravel() % 50 < 40, np.sin(np.arange(2500) / 300) + 0.1 * rng.standard_normal(2500)
    solver = pg.Tikhonov(pg.Fixed(1.0)) if kind == "cg" else pg.Tikhonov()

    @jax.jit
    def solve(crossing):
        L = pg.Incidence(edges, 2500, jnp.where(left[edges[:, 0]] == left[edges[:, 1]], 1.0, crossing))
        M = pg.Sparsity(2500, L) if kind == "split" else pg.gram(L)
        return pg.solve(pg.Identity(2500), b, M, solver, weights=1.0 * left, throw=False)

    cut = solve(0.0)
    assert cut.engine == kind and cut.status == "shared_null_space" and solve(1.0).ok


def test_a_level_that_nothing_sees():
    A = pg.Convolution(np.array([[1.0, -1.0]]), (50, 50), "unknown")
    b = np.random.default_rng(0).standard_normal((50, 50))
    sol = pg.solve(A, b, pg.GradientPenalty(A.in_shape), pg.Tikhonov(pg.Fixed(0.1)), throw=False)
    assert sol.engine == "cg" and sol.status == "shared_null_space"


@pytest.mark.parametrize(("holed", "rtol"), [(True, None), (True, 1e-4), (False, None)])
def test_a_large_float32_problem_at_a_tiny_lambda_is_right_or_no_success(holed, rtol):
    rng, weights = np.random.default_rng(0), np.ones((48, 48), np.float32)
    weights[14:34, 14:34] = not holed
    kernel = np.float32([1, 4, 6, 4, 1]) / 16
    A, options = pg.Convolution(np.outer(kernel, kernel), (48, 48)), {"weights": weights} if holed else {}
    b = np.float32(A @ np.float32(pg.problems.photograph(48)) + 1e-4 * rng.standard_normal((48, 48)))
    blur, one = scipy.sparse.diags(np.float64(kernel), range(-2, 3), (48, 48)), scipy.sparse.eye(48)
    rows = scipy.sparse.diags(np.float64(weights.ravel())) @ scipy.sparse.kron(blur, blur)
    D = scipy.sparse.csr_array(difference(48).T @ difference(48))
    successes = 0
    for lam in np.logspace(-2, -10, 9):
        solver = pg.Tikhonov(pg.Fixed(lam), rtol=rtol)
        sol = pg.solve(A, b, pg.GradientPenalty((48, 48)), solver, throw=False, **options)
        G = rows.T @ rows + lam * (scipy.sparse.kron(D, one) + scipy.sparse.kron(one, D))
        assert not sol.ok or error(sol.x.ravel(), scipy.sparse.linalg.spsolve(G.tocsc(), rows.T @ b.ravel())) < 0.01
        successes += sol.ok
    assert sol.engine == "cg" and successes >= 2


def test_rtol_does_not_turn_off_the_check_by_refinement():
    p = pg.problems.shaw(60)
    A, b = pg.as_operator(lambda x: np.float32(p.A.to_dense()) @ x, 60), np.float32(p.b)
    for rtol in (None, 1e-3, 1e-5):
        sol = pg.solve(A, b, solver=pg.Tikhonov(pg.Fixed(1e-10), rtol=rtol), throw=False)
        assert sol.engine == "cg" and not sol.ok


def test_map_coordinates_that_jit_has_rounded():
    axis, rng = 10.0 * np.arange(20), np.random.default_rng(0)
    points = 190 * rng.random(100)

    @jax.jit
    def solve(axis, points):
        b = np.float32(np.sin(np.arange(100) / 9))
        return pg.solve(pg.Interpolation([axis], points), b, pg.GradientPenalty(20), pg.Tikhonov(pg.Fixed(1.0)))

    with jax.enable_x64(False):
        near, far = (solve(np.float32(axis + origin), np.float32(points + origin)) for origin in (0, 5.4e6))
    assert near.ok and far.status == "rounded_coordinates"
