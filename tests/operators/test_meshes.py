"""Meshes and scattered points."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import error, tikhonov
from scipy.interpolate import RegularGridInterpolator

import jaxpgkb as pg

rng = np.random.default_rng(0)


def rings(*sizes):
    starts = np.cumsum([0, *sizes])
    return np.concatenate(
        [s + np.c_[np.arange(k), np.roll(np.arange(k), 1)] for s, k in zip(starts, sizes, strict=False)]
    )


@pytest.mark.parametrize("shape", [(7,), (5, 2), (3, 4, 5)])
def test_interpolation_is_scipys(shape):
    axes = [np.cumsum(rng.uniform(0.5, 2, k))[:: (-1) ** a] for a, k in enumerate(shape)]
    points = np.stack([np.r_[axis[[0, -1, -1]], rng.uniform(axis.min(), axis.max(), 9)] for axis in axes], -1)
    A, x = pg.Interpolation(axes, points.reshape(3, 4, -1)), rng.standard_normal(shape)
    matrix, w = np.asarray(A.to_dense()), rng.random((3, 4))
    assert_allclose(A @ x, RegularGridInterpolator(axes, x)(points).reshape(3, 4))
    assert_allclose((A.H @ w).ravel(), matrix.T @ w.ravel())
    assert_allclose(A.gram_diagonal(w).ravel(), w.ravel() @ matrix**2)


def test_map_coordinates_keep_their_digits_in_float32():
    with jax.enable_x64(False):
        A = pg.Interpolation([6e6 + np.arange(4.0)], 6e6 + np.array([0.01, 2.37]))
        assert_allclose(A @ np.arange(4), [0.01, 2.37], rtol=1e-6)


def test_a_point_outside_is_refused_and_one_inside_has_a_gradient():
    def read(points):
        return (pg.Interpolation([np.arange(3)], points) @ np.array([0.0, 2, 3])).sum()

    assert_allclose(jax.grad(read)(np.array([0.5, 1.5])), [2, 1])
    assert np.isnan(jax.jit(read)(np.array([2.5])))
    for points in ([2.5], [np.nan]):
        with pytest.raises(ValueError, match="outside the grid"):
            read(points)


def test_a_surface_through_scattered_points():
    axes, points, others = 2 * [np.linspace(0, 1, 30)], rng.random((800, 2)), rng.random((50, 2))
    b = np.sin(5 * points).prod(1) + 0.05 * rng.standard_normal(800)
    sol = pg.solve(pg.Interpolation(axes, points), b, pg.GradientPenalty((30, 30), order=2))
    assert sol.engine == "pgkb"
    assert error(pg.Interpolation(axes, others) @ sol.x, np.sin(5 * others).prod(1)) < 0.05


def test_incidence_and_the_error_bars_on_a_graph():
    edges = np.r_[rings(7, 5), [[2, 2], [0, 1]]]
    w, b = rng.uniform(0.5, 2, len(edges)), rng.standard_normal(12)
    D, matrix = pg.Incidence(edges, 12, w), w[:, None] * (np.eye(12)[edges[:, 0]] - np.eye(12)[edges[:, 1]])
    assert_allclose(D.to_dense(), matrix)
    assert_allclose(pg.gram(D).diagonal(), np.sum(matrix**2, 0))
    post = pg.posterior(pg.Identity(12), b, pg.gram(D), pg.Tikhonov(pg.Fixed(2.0)), noise_std=1.0)
    assert_allclose(post.solution.x, tikhonov(np.eye(12), b, matrix.T @ matrix, 2))
    assert_allclose(post.std**2, np.diag(np.linalg.inv(np.eye(12) + 2 * matrix.T @ matrix)))
    for bad in ([[0, -1]], [[0, 12]], [[0.0, 1.0]]):
        with pytest.raises(ValueError, match="edges must"):
            pg.Incidence(bad, 12)


def test_the_evidence_counts_the_parts_of_a_graph():
    M, steps = pg.gram(pg.Incidence(rings(*100 * [13]), 1300)), rng.standard_normal((100, 13))
    x = np.cumsum(steps - steps.mean(1, keepdims=True), 1) + 5 * rng.standard_normal((100, 1))  # from the prior
    b = x.ravel() + rng.standard_normal(1300)
    probed, exact = (
        pg.solve(pg.Identity(1300), b, M, pg.Tikhonov(pg.Evidence(), inner=i)) for i in (None, pg.Direct())
    )
    assert probed.engine == "pgkb" and M.structure().nullity == 100
    assert_allclose(probed.lam, exact.lam, rtol=0.1)


def test_a_blocky_model_on_a_ring_far_from_zero():
    truth = 1.0 * (np.arange(200) % 100 < 40)
    M = pg.Sparsity(200, pg.Incidence(rings(200), 200))
    for seed in range(100):  # in about one draw of 100, GCV has a rival minimum next to interpolation
        b = np.float32(1000 + truth + 0.2 * np.random.default_rng(seed).standard_normal(200))
        sol = pg.solve(pg.Identity(200), b, M)
        assert sol.engine == "split" and error(sol.x - 1000, truth) < 0.5 * error(b - 1000, truth)
