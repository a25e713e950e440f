"""A solve that cannot be right says why, and one that can is right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose
from oracles import blur, error, tikhonov
from scenes import BLOB, BLUR_OF_BLOB, BLURRED_BLOB

import jaxpgkb as pg
from jaxpgkb.solution import MESSAGES, Code

STEPS = np.float32((np.arange(100) > 30) - 0.6 * (np.arange(100) > 70))
NOISY_STEPS = STEPS + 0.05 * np.random.default_rng(0).standard_normal(100, np.float32)


def fixed(lam, **options):
    return pg.Tikhonov(pg.Fixed(lam), **options)


def test_clipped_stars(in_32_bits):
    rows, columns = np.indices((62, 62))
    psf = (1 + np.sum(np.mgrid[-7:8, -7:8] ** 2, 0) / 9) ** -2.5
    for rng in map(np.random.default_rng, range(3)):
        scene, stars = 2000 + 500 * np.sin(rows / 5) * np.cos(columns / 7), rng.integers(12, 50, (3, 2))
        scene[*stars.T] += 3e6, 1e6, 3e5
        b = np.minimum(rng.poisson(scipy.signal.convolve(scene, psf / psf.sum(), "valid")), 65535)
        far = np.all([np.hypot(rows - i, columns - j) > 4 for i, j in stars], 0)[7:-7, 7:-7]
        sol, nebula = pg.deblur(np.float32(b), np.float32(psf)), scene[7:-7, 7:-7][far]
        assert sol.steps < 1000 and error(sol.x[far], nebula) < 0.67 * error(b[far], nebula)


@pytest.mark.parametrize(
    ("A", "M"),
    [
        (pg.Identity(100), pg.TotalVariation(100)),
        (lambda x: x, pg.GradientPenalty(100)),
        (pg.NonLinear(jnp.sinh, 100), pg.GradientPenalty(100)),
    ],
    ids=["newton", "cg", "gauss-newton"],
)
def test_a_solve_that_uses_up_its_steps_is_no_success(A, M):
    steps = int(pg.solve(A, NOISY_STEPS, M, fixed(0.3)).steps)
    sol = pg.solve(A, NOISY_STEPS, M, fixed(0.3, max_steps=steps), throw=False)
    assert sol.steps == steps and sol.status.name in ("no_convergence", "steps_not_settled")


def test_the_derivative_of_dof_with_total_variation():
    b, change = np.float64(NOISY_STEPS[10:58]), np.cos(np.arange(48))

    def dof(b):
        return pg.solve(pg.Identity(48), b, pg.TotalVariation(48), pg.Tikhonov(rtol=1e-12)).dof

    assert_allclose(jax.jvp(dof, (b,), (change,))[1], (dof(b + 1e-6 * change) - dof(b - 1e-6 * change)) / 2e-6, 0.01)


def test_a_regularizer_of_the_wrong_sign(in_32_bits):
    M = pg.Regularizer(lambda x: -pg.TotalVariation(BLOB.shape, 0.01).value(x))
    A = pg.Convolution(np.float32(pg.problems.gaussian_psf(0.6, 2)), BLOB.shape, "reflect")
    assert pg.solve(A, BLURRED_BLOB, M, fixed(0.1), throw=False).status == "diverged"
    assert pg.solve(BLUR_OF_BLOB, BLURRED_BLOB, M, throw=False).status.failed


def test_a_corner_is_named_and_a_sharp_bend_is_not():
    def solve(beta):
        M = pg.Regularizer(lambda x: jnp.sum(jnp.hypot(jnp.diff(x), beta)))
        return pg.solve(pg.Identity(100), NOISY_STEPS, M, fixed(0.3))

    with pytest.warns(pg.SolveWarning, match="corner"):
        assert solve(jnp.float32(1e-12)).status == "not_smooth"
    expected = pg.solve(pg.Identity(100), NOISY_STEPS, pg.TotalVariation(100, 1e-3), fixed(0.15)).x
    assert error(solve(jnp.float32(1e-3)).x, expected) < 1e-3


@pytest.mark.parametrize(
    ("M", "noise"),
    [(None, None), (pg.Denoiser(lambda x: x / 2), None), (None, pg.Poisson()), (pg.Sparsity(8, pg.Wavelet(8)), None)],
    ids=["quadratic", "Denoiser", "Poisson", "wavelets"],
)
def test_every_datum_masked(M, noise):
    with pytest.raises(pg.SolveError, match="no data"):
        pg.solve(pg.Identity(8), np.ones(8), M, fixed(1.0), weights=0, noise=noise)


def test_one_unknown():
    A, b = np.array([[1.0], [2], [3]]), np.array([1, 2.1, 2.9])
    assert_allclose(pg.solve(A, b, pg.Regularizer(lambda x: jnp.sum(x**2)), fixed(1.0)).x, A.T @ b / 15, 1e-5)


def test_the_inner_tolerance_sets_the_steps_but_not_the_answer():
    A, b, M = blur()
    loose, tight = (pg.solve(A, b, M, fixed(0.1, inner=pg.CG(rtol, preconditioner=None))) for rtol in (0.5, 1e-12))
    assert tight.steps <= 2 < loose.steps
    assert all(error(sol.x, tikhonov(A, b, M, 0.1)) < 1e-6 for sol in (loose, tight))
    with pytest.warns(UserWarning, match="only to a quadratic problem"):
        jax.eval_shape(lambda: pg.solve(A, b, M, fixed(0.1, inner=pg.CG(0.5)), bounds=(0, None)).x)


def precisions(jaxpr):
    """Those of all the matrix products and convolutions in a program."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            yield str(equation.params["precision"])
        values = (v for value in equation.params.values() for v in (value if isinstance(value, tuple) else [value]))
        yield from (found for v in values if hasattr(v, "eqns") for found in precisions(v))


def test_products_have_full_precision_unless_they_ask_for_another():
    K, b = jnp.eye(24) + 0.1, jnp.ones((24, 24))

    class Smoothing(pg.Operator):
        def mv(self, x):
            return K @ x

    def loss(b, precision=None):
        def A(x):
            return jnp.matmul(K, x, precision=precision) @ K.T

        return pg.solve(A, b, Smoothing(b.shape, b.shape), whiten=lambda y: y @ K, throw=False).x.sum()

    full = {str(2 * (jax.lax.Precision.HIGHEST,))}
    assert set(precisions(jax.make_jaxpr(jax.grad(loss))(b))) == full
    assert set(precisions(jax.make_jaxpr(pg.clean_psf)(b))) <= full
    assert any("DEFAULT" in found for found in precisions(jax.make_jaxpr(lambda b: loss(b, "default"))(b)))


def test_a_grid_that_is_too_small_is_among_the_causes():
    assert "smaller than the object" in MESSAGES[Code.RESIDUAL_NOT_NOISE]
