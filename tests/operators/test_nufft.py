"""`NUFFT`, and `Sense` by slices, by frames and at points, against exact sums."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import error, finite_difference, tikhonov

import jaxpgkb as pg
from experiments.mri import excesses
from experiments.scans import SCANS, variation


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def scattered(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, shape)


def offsets(shape):
    return np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2


def exact(shape, points):
    """The matrix of the sums."""
    return np.exp(-2j * np.pi * np.float64(points) @ offsets(shape).T) / np.sqrt(np.prod(shape))


@pytest.mark.parametrize("shape", [(61,), (45, 96), (7, 12, 19)])
def test_float32_is_near_the_exact_sums_on_and_off_the_grid(shape, in_32_bits):
    on_grid = np.random.default_rng(0).permutation(offsets(shape))[:200] / shape
    points = np.float32(np.r_[scattered(200, len(shape)), on_grid, np.full((1, len(shape)), 0.5)])
    A, matrix = pg.NUFFT(shape, points), exact(shape, points)
    x, y = np.complex64(noise(*shape)), np.complex64(noise(len(points)))
    found = jax.jit(lambda A: (A @ x, A.H @ y, A.prepared()._normal(x)))(A)
    expected = matrix @ x.ravel(), matrix.conj().T @ y, matrix.conj().T @ (matrix @ x.ravel())
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == np.complex64 and error(ours.ravel(), theirs) < 1e-4


def test_on_the_grid_it_is_the_dft_of_sense():
    coils, x = noise(2, 6, 5), noise(6, 5, seed=1)
    at_points = pg.Sense(coils, points=(offsets(x.shape) / x.shape).reshape(6, 5, 2))
    assert_allclose(at_points @ x, pg.Sense(coils, True) @ x, atol=1e-7)


def test_nested_maps_and_the_gradient_in_points_that_lie_on_the_grid():
    points, x, y = np.stack([scattered(4, 2), offsets((2, 2)) / 4]), noise(2, 3, 5, 4), noise(4)

    def loss(points):
        def one(points, x):
            A = pg.NUFFT((5, 4), points)
            return jnp.sum(jnp.abs(jax.vmap(A.mv)(x) - y) ** 2) + jnp.vdot(x[0], A.H @ y).real

        return jnp.sum(jax.vmap(one)(points, x))

    def expected(flat):
        images = (x[i].reshape(3, -1) @ exact((5, 4), p).T for i, p in enumerate(flat.reshape(points.shape)))
        return sum(np.sum(np.abs(v - y) ** 2) + np.vdot(v[0], y).real for v in images)

    value, gradient = jax.jit(jax.value_and_grad(loss))(points)
    assert_allclose(value, expected(points.ravel()), 1e-7)
    assert error(gradient.ravel(), finite_difference(expected, points.ravel(), 1e-5)) < 1e-6


def kinds_of_sense():
    """Each with the matrix that acts on one coil's image."""
    dft, masks = exact((4, 5), offsets((4, 5)) / (4, 5)), noise(3, 4, 5).real > 0
    points, frames = scattered(3, 9, 2), np.eye(3)
    yield pg.Sense(noise(2, 3, 4, 5), masks[0] + 0j, axes=(1, 2)), np.kron(frames, masks[0].reshape(-1, 1) * dft)
    yield pg.Sense(noise(2, 4, 5), masks, axes=(-2, -1)), masks.reshape(-1, 1) * np.kron(frames, dft)
    yield pg.Sense(noise(2, 4, 5, 3), masks[0, ..., None], axes=(0, 1)), np.kron(masks[0].reshape(-1, 1) * dft, frames)
    yield pg.Sense(noise(2, 4, 5), points=points), exact((4, 5), points.reshape(-1, 2))
    yield pg.Sense(noise(2, 3, 4, 5), points=points[0], axes=(1, 2)), np.kron(frames, exact((4, 5), points[0]))
    blocks = jax.scipy.linalg.block_diag(*(exact((4, 5), each) for each in points))
    yield pg.Sense(noise(2, 4, 5), points=points, axes=(-2, -1)), np.asarray(blocks)


def with_matrix(index):
    A, transform = list(kinds_of_sense())[index]
    return A, np.concatenate([transform * np.broadcast_to(coil, A.in_shape).ravel() for coil in np.asarray(A.coils)])


@pytest.mark.parametrize("index", range(6))
def test_sense_and_what_it_knows_of_its_normal_matrix(index):
    A, matrix = with_matrix(index)
    x, y, weights = noise(*A.in_shape), noise(*A.out_shape), np.abs(noise(*A.out_shape))
    gram = matrix.conj().T @ matrix

    def known(A):
        return A @ x, A.H @ y, A.prepared()._normal(x), A.gram_diagonal(weights), A.gram_symbol(A.bases[0](x.shape))

    waves = np.fft.ifftn(np.eye(x.size).reshape(-1, *x.shape), axes=range(1, x.ndim + 1), norm="ortho")
    powers = np.linalg.norm(waves.reshape(x.size, -1) @ matrix.T, axis=1) ** 2
    diagonal = weights.ravel() @ np.abs(matrix) ** 2
    expected = matrix @ x.ravel(), matrix.conj().T @ y.ravel(), gram @ x.ravel(), diagonal, powers
    for found, wanted in zip(jax.jit(known)(A), expected, strict=True):
        assert_allclose(found.ravel(), wanted, atol=1e-6)


@pytest.mark.parametrize(("index", "steps"), [(1, None), (5, 60)])
def test_data_consistency(index, steps):
    A, matrix = with_matrix(index)
    b, z = matrix @ noise(A.shape[1]), noise(A.shape[1], seed=1)
    x = pg.DataConsistency(0.3, steps, 1e-6)(A, b.reshape(A.out_shape), z.reshape(A.in_shape))
    assert error(x.ravel(), z + tikhonov(matrix, b - matrix @ z, np.eye(len(z)), 0.3)) < 1e-5


def test_an_iterative_solve_and_its_gradient_in_the_points():
    shape, points, change = (24, 25), 0.9 * scattered(500, 2), scattered(500, 2, seed=1)
    b, w, M = noise(500), noise(600), pg.GradientPenalty(shape)

    def ours(t):
        sol = pg.solve(pg.NUFFT(shape, points + t * change), b, M, pg.Tikhonov(pg.Fixed(0.1)))
        assert sol.engine == "cg"
        return (w @ sol.x.ravel()).real

    def dense(t):
        return (w @ tikhonov(exact(shape, points + t * change), b, np.asarray(M.to_dense()), 0.1)).real

    assert_allclose(jax.jit(jax.value_and_grad(ours))(0.0), [dense(0), (dense(1e-6) - dense(-1e-6)) / 2e-6], 1e-4)


@pytest.mark.parametrize("kind", ["radial", "cine"])
def test_the_default_rule_on_a_scan_simulated_independently_in_physical_units(kind, in_32_bits):
    scan = SCANS[kind](40, "camera", 0.01)
    scan, M = scan._replace(b=1e-6 * scan.b, truth=1e-6 * scan.truth), variation(scan.A.in_shape, kind)
    sol = pg.solve(scan.A, scan.b, M)
    assert sol.engine == "split" and excesses(scan, M, sol, scan.truth)[0] < 1.1
    if kind == "cine":
        apart = pg.solve(scan.A, scan.b, variation(scan.A.in_shape, "slices"))
        assert error(sol.x, scan.truth) < 0.8 * error(apart.x, scan.truth)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pg.NUFFT((8, 8), 8 * scattered(5, 2)), "cycles per pixel"),
        (lambda: pg.NUFFT(8, [np.nan]), "cycles per pixel"),
        (lambda: jax.jit(lambda k: pg.NUFFT(8, k) @ jnp.ones(8))(jnp.ones(3)).block_until_ready(), "cycles per pixel"),
        (lambda: pg.NUFFT((8, 8), scattered(2, 5)), r"\(samples, 2\)"),
        (lambda: pg.NUFFT(4 * (2,), scattered(5, 4)), "1 to 3"),
        (lambda: pg.Sense(noise(2, 4, 4)), "one of the two"),
        (lambda: pg.Sense(noise(2, 4, 4), np.ones((3, 4, 4))), r"axes=\(-2, -1\)"),
        (lambda: pg.Sense(noise(2, 3, 4, 4), points=scattered(5, 2)), r"axes=\(-2, -1\)"),
        (lambda: pg.Sense(noise(2, 3, 4, 4), points=scattered(6, 5, 2), axes=(1, 2)), "Reshape the spokes"),
        (lambda: pg.Sense(noise(2, 3, 4, 4), points=scattered(5, 2), axes=(0, 1)), "the last 2"),
        (lambda: pg.Sense(noise(2, 4, 4), True, axes=(1, 2)), "different axes of x"),
        (lambda: pg.TotalVariation((4, 4), axes=(0, -2)), "different axes of x"),
        (lambda: np.ones((4, 4)) * pg.TotalVariation((4, 4)), "weights=w"),
        (lambda: jnp.ones((4, 4)) * pg.TotalVariation((4, 4)), "weights=w"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        call()


def test_the_library_is_imported_only_when_it_is_needed():
    program = "import sys, jaxpgkb; assert 'nufftax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
