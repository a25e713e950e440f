"""Solves with bounds, edge-preserving penalties, masks and stacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from oracles import blur, bounded, difference, dof, error, gcv, tikhonov

import jaxpgkb as pg

A, b, M = blur()
D = difference(32)
UNPRECONDITIONED = pg.CG(preconditioner=None)


@pytest.mark.parametrize("inner", [None, pg.CG()], ids=["direct", "cg"])
def test_bounded_least_squares(inner):
    for seed in range(100):
        rng = np.random.default_rng(seed)
        matrix = A[rng.permutation(32)[:20]] if seed % 2 else rng.standard_normal((20, 32))
        data, lam = rng.standard_normal(20), 10 ** rng.uniform(-5, 1)
        lower = np.where(rng.random(32) < 0.8, -rng.random(32) * (seed % 3), -np.inf)
        upper = np.where(rng.random(32) < 0.5, rng.random(32), np.inf)
        x = pg.solve(matrix, data, M, pg.Tikhonov(pg.Fixed(lam), inner=inner), bounds=(lower, upper)).x
        assert np.all((lower <= x) & (x <= upper))
        assert error(x, bounded(matrix, data, D, lam, lower, upper)) < 1e-6, seed


@pytest.mark.parametrize("inner", [None, UNPRECONDITIONED], ids=["direct", "cg"])
def test_gcv_counts_the_free_variables(inner):
    def criterion(data, lam):
        free = bounded(A, data, D, lam, 0, np.inf) > 1e-12
        return gcv(A[:, free], data, M[np.ix_(free, free)], lam)

    excess = []
    for seed in range(25):
        noise = 0.01 * np.random.default_rng(seed).standard_normal(32)
        data = A @ np.maximum(np.sin(np.arange(32) / 3), 0) + noise
        sol = pg.solve(A, data, M, pg.Tikhonov(pg.GCV(guard=0), inner=inner), bounds=(0, None))
        lam = float(sol.lam)
        assert sol.engine == "split" and error(sol.x, bounded(A, data, D, lam, 0, np.inf)) < 1e-6
        if inner is None:
            free = np.asarray(sol.x) > 0
            assert_allclose(sol.dof, dof(A[:, free], M[np.ix_(free, free)], lam), rtol=1e-6)
        excess.append(criterion(data, lam) / min(criterion(data, v) for v in lam * np.geomspace(0.2, 5, 15)))
    # GCV jumps whenever a variable meets its bound, and the path's curve is smooth. One dof is 8% of it here.
    assert np.median(excess) < 1.04 and max(excess) < 1.2


def test_discrepancy_with_bounds_and_a_prior_mean():
    prior = np.full(32, 0.3)
    sol = pg.solve(A, b, M, pg.Tikhonov(pg.Discrepancy(0.2, 1)), bounds=(0.1, 0.95), prior_mean=prior)
    assert_allclose(np.linalg.norm(A @ sol.x - b), 0.2)
    assert error(sol.x, prior + bounded(A, b - A @ prior, D, float(sol.lam), -0.2, 0.65)) < 1e-6
    assert sol.x.max() == 0.95


@pytest.mark.parametrize("inner", [None, UNPRECONDITIONED], ids=["direct", "cg"])
def test_total_variation_with_bounds_is_the_minimiser(inner):
    data = A @ (np.arange(32) // 8 % 2) + 0.01 * np.random.default_rng(0).standard_normal(32)

    @jax.jit
    @jax.value_and_grad
    def objective(x):
        return jnp.sum((A @ x - data) ** 2) + 2 * 0.01 * jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.02**2))

    options = {"ftol": 0, "gtol": 1e-13, "maxiter": 10000}
    expected = scipy.optimize.minimize(objective, data, jac=True, bounds=32 * [(0, 1)], options=options).x
    solver = pg.Tikhonov(pg.Fixed(0.01), inner=inner)
    assert error(pg.solve(A, data, pg.TotalVariation(32, 0.02), solver, bounds=(0, 1)).x, expected) < 1e-6


def test_total_variation_beats_the_quadratic_on_tomography_in_any_units():
    blocks = np.pad(np.kron([[1.0, 0], [2, 1]], np.ones((6, 6))), (4, 8))
    p = pg.problems.observe(pg.Radon((24, 24), 6), blocks, pg.TotalVariation((24, 24)))

    def solve(unit, M, **options):
        rule = pg.Discrepancy(unit * p.noise_norm)
        return pg.solve(p.A, unit * p.b, M, pg.Tikhonov(rule), **options).x / unit

    x = solve(1, p.M, bounds=(0, None))
    assert p.error(x) < 0.7 * p.error(solve(1, pg.GradientPenalty((24, 24))))
    assert error(solve(1e8, p.M, bounds=(0, None)), x) < 1e-4


def test_a_zero_weight_removes_the_datum():
    keep = np.arange(32) % 5 != 0
    masked, removed = pg.solve(A, np.where(keep, b, np.nan), M, weights=keep), pg.solve(A[keep], b[keep], M)
    assert_allclose([masked.lam, masked.criterion], [removed.lam, removed.criterion])
    assert error(masked.x, removed.x) < 1e-9


def test_colours_and_stacks_equal_a_loop():
    op, penalty = pg.Convolution(pg.problems.disc_psf(1), (6, 5)), pg.GradientPenalty((6, 5))
    images = np.random.default_rng(0).random((2, 6, 5, 3)).cumsum(1)
    images[1, 0, 0, 2] = np.nan
    solver = pg.Tikhonov(pg.Discrepancy(0.5), inner=UNPRECONDITIONED)
    sol = pg.solve(op, images, penalty, solver, throw=False)
    assert sol.x.shape == images.shape
    assert sol.status[1, 2] == "nonfinite_b"
    for i, c in np.ndindex(2, 3):
        one = pg.solve(op, images[i, ..., c], penalty, solver, throw=False)
        assert one.status == sol.status[i, c]
        assert_allclose(sol.x[i, ..., c], one.x, rtol=1e-7)
        assert_allclose(sol.lam[i, c], one.lam, rtol=1e-7)
    with pytest.raises(pg.SolveError, match=r"b has non-finite.*\[1, 2\]"):
        pg.solve(op, images, penalty, solver)


def test_a_dense_matrix_takes_the_shape_of_m_and_solve_works_in_scan():
    penalty = pg.GradientPenalty((4, 8))
    _, xs = jax.lax.scan(
        lambda _, lam: (None, pg.solve(A, b, penalty, pg.Tikhonov(pg.Fixed(lam))).x), None, np.r_[1, 2.0]
    )
    assert xs.shape == (2, 4, 8)
    assert error(xs[1].ravel(), tikhonov(A, b, np.asarray(penalty.to_dense()), 2)) < 1e-10


@pytest.mark.parametrize(
    "solver",
    [
        pg.Tikhonov(pg.Discrepancy(0.06), rtol=1e-10, inner=UNPRECONDITIONED),
        pg.SPR(pg.Discrepancy(0.06), inner=UNPRECONDITIONED),
    ],
    ids=["tikhonov", "spr"],
)
def test_a_batch_works_only_as_long_as_its_last_sample(solver):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))  # once per product, however large the batch
        return A @ x

    solve = jax.jit(jax.vmap(lambda b: solver(pg.as_operator(counted, 32, lambda y: A.T @ y), b, M).steps))

    def products(*batch):
        calls.clear()
        return int(solve(np.stack(batch)).max()), len(calls)

    quick, slow = 0 * b, b + A @ np.sin(np.arange(32))
    assert products(quick, slow) == products(slow, slow)
    assert products(quick, quick)[1] < 0.7 * products(slow, slow)[1]
