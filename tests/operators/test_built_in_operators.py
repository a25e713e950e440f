"""The built-in operators and their algebra, against dense matrices, SciPy and scikit-image."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse
import skimage.transform
from jax.experimental import sparse
from numpy.testing import assert_allclose
from oracles import difference, error

import jaxpgkb as pg
from jaxpgkb.operators.transforms import Cosine
from jaxpgkb.plumbing import widths

apply = jax.jit(lambda A, x: A @ x)
dense = jax.jit(lambda A: A.to_dense())


def random(*shape, seed=0, complex=False):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex else 0)


@pytest.mark.parametrize("boundary", ["zero", "periodic", "reflect"])
@pytest.mark.parametrize(
    ("shape", "kernel", "complex"),
    [((7, 9), (2, 4), False), ((5,), (9,), False), ((4, 5, 6), (3, 2, 3), False), ((6, 7), (3, 2), True)],
)
def test_convolution_is_scipys(boundary, shape, kernel, complex):
    x, y, psf = (random(*shape), random(*shape, seed=2, complex=complex), random(*kernel, seed=1, complex=complex))
    A = pg.Convolution(psf, shape, boundary)
    if boundary == "zero":
        expected = scipy.signal.fftconvolve(x, psf, "same")
    else:
        expected = scipy.ndimage.convolve(x, psf, mode="wrap" if boundary == "periodic" else "reflect")
    assert_allclose(apply(A, x), expected, atol=1e-12)
    assert_allclose(np.vdot(apply(A.H, y), x), np.vdot(y, expected))


def test_algebra_matches_matrices():
    a, b, c = random(4, 6, complex=True), random(4, 6, seed=1), random(6, 3, seed=2)
    A, B, C = map(pg.as_operator, (a, b, c))
    combined = (np.float64(2) * A + B * 1j - A / 4) @ C
    expected = (2 * a + 1j * b - a / 4) @ c
    for op, matrix in [(combined, expected), (combined.T, expected.T), (combined.H, expected.conj().T)]:
        assert_allclose(dense(op), matrix)
    assert_allclose(A @ c, a @ c)
    assert_allclose(dense(pg.gram(a)), a.conj().T @ a)
    with pytest.raises(ValueError, match="Shapes do not fit"):
        pg.Laplacian((4, 6)) + pg.Laplacian((6, 4))


@pytest.mark.parametrize("order", [1, 2])
def test_gradient_penalty_is_weighted_differences(order):
    weights = np.abs(random(2, 4, 5))
    down, across = np.kron(difference(4, order), np.eye(5)), np.kron(np.eye(4), difference(5, order))
    expected = down.T * weights[0, :-order].ravel() @ down + across.T * weights[1, :, :-order].ravel() @ across
    M = pg.GradientPenalty((4, 5), order, weights)
    assert_allclose(dense(M), expected, atol=1e-12)
    assert_allclose(jax.jit(lambda M: (3 * M + M).diagonal())(M).ravel(), 4 * np.diag(expected))


def test_laplacian_and_matern():
    dirichlet = [2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1) for n in (4, 5)]
    assert_allclose(dense(pg.Laplacian((4, 5))), scipy.sparse.kronsum(*dirichlet[::-1]).toarray())
    neumann = scipy.sparse.kronsum(*(difference(n).T @ difference(n) for n in (5, 4))).toarray()
    expected = scipy.linalg.fractional_matrix_power(np.eye(20) + 4 / 3 * neumann, 2.5)
    assert_allclose(dense(pg.MaternPenalty((4, 5), 2.0, 1.5)), expected, atol=1e-9)


def test_filter_penalty_is_semidefinite_for_any_values():
    filters, weights, x = random(3, 2, 3), random(3, 5, 6, seed=1), random(5, 6, seed=2)
    M = pg.FilterPenalty(filters, (5, 6), weights)
    responses = np.stack([scipy.signal.correlate(x, f, "valid") for f in filters])
    assert_allclose(np.vdot(x, apply(M, x)), np.sum(np.abs(weights[:, :4, :4]) * responses**2))
    matrix = dense(M)
    assert_allclose(matrix, matrix.T, atol=1e-12)
    assert_allclose(M.diagonal().ravel(), np.diag(matrix))
    assert np.linalg.eigvalsh(matrix).min() > -1e-12


@pytest.mark.parametrize("shape", [(1,), (8,), (5, 6), (3, 4, 5)])
def test_cosine_multiplier_is_the_dct(shape):
    x, symbol = random(*shape), random(*shape, seed=1)
    found = jax.jit(lambda s, x: Cosine(shape).multiplier(s)(x))(symbol, x)
    assert_allclose(found, scipy.fft.idctn(symbol * scipy.fft.dctn(x)), atol=1e-12)


def test_edge_penalties_linearise_to_their_gradients():
    x = random(3, 4, 5)

    def squares(x):
        return sum(jnp.diff(x, axis=a, append=jnp.take(x, jnp.array([-1]), a)) ** 2 for a in range(3))

    for penalty, value in [
        (pg.TotalVariation(x.shape, 0.3), lambda x: 2 * jnp.sum(jnp.sqrt(squares(x) + 0.09))),
        (pg.PeronaMalik(x.shape, 0.3), lambda x: 0.09 * jnp.sum(jnp.log1p(squares(x) / 0.09))),
    ]:
        assert_allclose(jax.jit(lambda p: 2 * p.linearize(x) @ x)(penalty), jax.jit(jax.grad(value))(x))


def test_diffusion_agrees_with_finite_element_time_stepping():
    from experiments.comparisons import finite_element_diffusion

    problem = pg.problems.diffusion(48)
    # The lumped mass is the only difference, and it shrinks with the square of the spacing.
    assert error(problem.A @ problem.x_true, finite_element_diffusion(np.asarray(problem.x_true))) < 8e-3
    pg.check_adjoint(pg.Diffusion((6, 520), 1e-5))


def test_radon_has_the_geometry_of_scikit_image_and_exact_integrals():
    problem = pg.problems.tomography(64, 9, noise=0)
    sinogram = problem.A @ problem.x_true
    theirs = skimage.transform.radon(np.asarray(problem.x_true), np.asarray(problem.A.angles), circle=False)
    assert error(sinogram, theirs) < 0.02
    assert error(sinogram, problem.b) < 0.04
    pg.check_adjoint(pg.Radon((7, 9), [0.0, 45.0, 100.0, 290.0], detectors=6))


@pytest.mark.parametrize("convert", [scipy.sparse.csc_array, sparse.BCOO.fromdense, sparse.BCSR.fromdense])
def test_sparse_matrices(convert):
    matrix = random(9, 14, complex=True) * (random(9, 14, seed=1) > 0.2)
    matrix[3] = 0
    A = pg.as_operator(convert(matrix))
    for op in (A, A.prepared()):
        assert_allclose(dense(op), matrix)
        assert_allclose(dense(op.H), matrix.conj().T)
    assert_allclose(A.gram_diagonal(np.ones(9)), np.sum(np.abs(matrix) ** 2, 0))


def test_sparse_matrix_with_a_traced_pattern():
    matrix = random(5, 4) * (random(5, 4, seed=1) > 0)
    padded = sparse.BCOO.fromdense(matrix, nse=18)
    assert_allclose(jax.jit(lambda S: pg.as_operator(S).T.to_dense())(padded), matrix.T)


def test_functions_and_modules():
    A = pg.as_operator(lambda x: jnp.fft.fft(jnp.cumsum(x))[:3], 5)
    expected = scipy.linalg.dft(5)[:3] @ np.tri(5)
    assert_allclose(dense(A), expected, atol=1e-12)
    assert_allclose(dense(A.H), expected.conj().T, atol=1e-12)
    layer = eqx.nn.Linear(4, 3, use_bias=False, key=jax.random.key(0))
    assert_allclose(dense(pg.as_operator(layer, 4).T), layer.weight.T)
    with pytest.raises(TypeError, match="LinearOperator"):
        pg.as_operator(lambda x: np.fft.fft(x), 4)


def test_check_adjoint_refuses_wrong_adjoints_and_nonlinear_maps():
    psf = np.abs(random(3, 3))
    A, flipped = (pg.Convolution(k, (7, 9), "reflect") for k in (psf, psf[::-1, ::-1]))
    pg.check_adjoint(A)
    for adjoint in (lambda y: 2 * A.rmv(y), flipped.mv):
        with pytest.raises(ValueError, match="adjoint of A is wrong"):
            pg.check_adjoint(pg.as_operator(A.mv, (7, 9), adjoint))
    for fn in (lambda x: x + 1, jnp.abs, jnp.sin):
        with pytest.raises(ValueError, match="not linear"):
            pg.check_adjoint(pg.as_operator(fn, 5))


def test_an_origin_of_zero_is_causal():
    kernel, x = np.exp(-np.arange(12) / 3), np.random.default_rng(0).standard_normal(20)
    assert_allclose(pg.Convolution(kernel, 20, origin=0) @ x, np.convolve(x, kernel)[:20], atol=1e-12)
    for boundary in ("zero", "periodic", "reflect", "unknown"):
        pg.check_adjoint(pg.Convolution(kernel.reshape(3, 4), (6, 5), boundary, (0, 3)))
    with pytest.raises(ValueError, match="index into psf"):
        pg.Convolution(kernel, 20, origin=12)


def test_spacing_gives_derivatives():
    t = np.cumsum(np.random.default_rng(0).random(9) + 0.1)
    for order, factorial in [(1, 1), (2, 2), (3, 6)]:
        M = pg.GradientPenalty(9, order, spacing=[1.7e9 + t])  # dates, in seconds
        assert_allclose(t**order @ (M @ t**order), (9 - order) * factorial**2, rtol=1e-3)
    unit, stretched = (pg.GradientPenalty((4, 3), spacing=s).to_dense() for s in (None, [2, 2 * np.arange(3)]))
    assert_allclose(4 * stretched, unit)
    with pytest.raises(ValueError, match="strict order"):
        pg.GradientPenalty(3, spacing=[[0, 1, 1]])


def test_radon_follows_its_centre_and_doubts_radians():
    x = np.pad(np.random.default_rng(0).random((5, 5)), 4)
    middle, moved = pg.Radon(x.shape, 7), pg.Radon(x.shape, 7, centre=11)
    assert_allclose((moved @ x)[2:], (middle @ x)[:-2], atol=1e-12)
    pg.check_adjoint(pg.Radon(x.shape, 7, centre=7.3))
    with pytest.warns(UserWarning, match="radians"):
        pg.Radon(x.shape, np.linspace(0, np.pi, 7))


def test_a_fan_beam_gives_the_line_integrals_of_a_blob():
    angles, pixel, cell, source, detector = np.array([0.0, 30, 100, 225]), 0.5, 0.8, 60, 25
    across, up = (np.arange(64) - 31.5) * pixel, -(np.arange(48)[:, None] - 23.5) * pixel
    blob = np.exp(-((across - 4) ** 2 + (up - 2) ** 2) / 8)
    turn = np.exp(1j * np.deg2rad(angles))
    start, end = -1j * source * turn, ((np.arange(50)[:, None] - 24.5) * cell + 1j * detector) * turn
    distance = ((4 + 2j - start) * np.conj(end - start)).imag / np.abs(end - start)
    op = pg.FanBeam(blob.shape, angles, 50, source, detector, pixel, cell)
    assert error(op @ blob, np.sqrt(8 * np.pi) * np.exp(-(distance**2) / 8)) < 0.01
    pg.check_adjoint(op)


def test_a_stack_of_operators_and_a_sum_with_a_matrix():
    blurred, matrix = pg.Convolution(np.ones((2, 2)), (3, 4)), np.arange(24.0).reshape(2, 12)
    both = pg.stack(blurred, matrix)
    assert (both.in_shape, both.out_shape) == ((3, 4), (14,))
    assert_allclose(both.H.to_dense().T, np.r_[blurred.to_dense(), matrix], atol=1e-12)
    M = pg.GradientPenalty(4)
    for total in (M + 0.01 * np.eye(4), 0.01 * np.eye(4) + M):
        assert_allclose(total.to_dense(), M.to_dense() + 0.01 * np.eye(4))


@pytest.mark.parametrize("backend", ["CPU", "ACCELERATOR", "three angles"])
def test_projectors_and_their_gathers_agree_at_every_width(backend, monkeypatch):
    angles, x = np.linspace(-20, 300, 11), np.random.default_rng(0).random((9, 12))
    fans = [pg.FanBeam(x.shape, angles, 25, *lengths) for lengths in [(30, 10), (20, 0, 1.5, 0.6), (7, 3)]]
    moved = eqx.tree_at(lambda op: op.cell, fans[0], jnp.asarray(0.3))
    assert [op.footprint for op in fans] == [4, 13, 0]
    operators = [pg.Radon(x.shape, angles), *fans, moved]
    expected = [op @ x for op in operators]
    monkeypatch.setattr(widths, "CPU", getattr(widths, backend, widths.CPU._replace(samples=3 * 12 * 25)))
    for op, image in zip(operators, expected, strict=True):
        assert_allclose(jax.jit(lambda op=op: op.mv(x))(), image, atol=1e-12)
        assert_allclose(jax.jit(lambda op=op, y=image: op.rmv(y))(), jax.vjp(op.mv, x)[1](image)[0], atol=1e-10)
