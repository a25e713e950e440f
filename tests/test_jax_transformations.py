"""One answer eagerly and under jit, vmap and grad; and gradients at the default settings, above the dense limit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_allclose
from oracles import blur, error, finite_difference

import jaxpgkb as pg
from experiments import slopes

PICTURE = np.asarray(pg.problems.photograph(48))
NOISE = np.random.default_rng(0).standard_normal(PICTURE.shape)
DISC = np.asarray(pg.problems.disc_psf(2))


def slope_and_differences(fn, t, step=0.01):
    """Differences of 1% if t is a logarithm."""
    both = jax.jit(jax.value_and_grad(fn))
    return both(t)[1], (both(t + step)[0] - both(t - step)[0]) / (2 * step)


def test_the_slope_of_lambda_in_the_width_of_a_blur():
    def blur_of(width):
        return pg.Convolution(pg.problems.gaussian_psf(width, 5), PICTURE.shape)

    b = blur_of(1.5) @ PICTURE + 0.01 * NOISE

    def log_lam(t):
        sol = pg.solve(blur_of(jnp.exp(t)), b, pg.TotalVariation(b.shape), throw=False)
        assert sol.engine == "split"
        return jnp.log(sol.lam)

    assert_allclose(*slope_and_differences(log_lam, np.log(1.3)), rtol=0.3)


class Filters(pg.Term):
    filters: jax.Array

    def features(self, x):
        return jax.vmap(lambda taps: jax.scipy.signal.correlate(x, taps, "valid"))(self.filters)

    def weight(self, size):
        return 1 / jnp.sqrt(size**2 + 1e-4)


def test_the_gradient_of_a_training_loss():
    A = pg.Convolution(DISC, PICTURE.shape, "periodic")
    b, start = A @ PICTURE + 0.02 * NOISE, np.array([[[1.0, -1], [0, 0]], [[1, 0], [-1, 0]], [[0, 0], [1, -1]]])
    direction = np.array([[[0, 0], [-1.0, 1]], [[0, 1], [0, -1]], [[-1, 1], [0, 0]]])

    def loss(t):
        sol = pg.solve(A, b, Filters(PICTURE.shape, start + t * direction), throw=False)
        return jnp.mean((sol.x - PICTURE) ** 2)

    assert_allclose(*slope_and_differences(loss, 0.3), rtol=0.1)


@pytest.mark.parametrize(("kind", "dtype"), list(zip(slopes.KINDS, 3 * ["float32", "float64"], strict=False)))
def test_gradients_with_edges_bounds_and_counts(kind, dtype, request):
    (found,) = slopes.run((kind, dtype), ["camera"])
    assert found.status == "success"
    assert_allclose(found.loss, found.loss_by_differences, rtol=0.1)
    if kind == "deblur":
        reason = "The slope is 0.05 and its differences -0.16: lambda is nearly stationary, and jitters by 0.5%."
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    assert_allclose(found.slope, found.slope_by_differences, rtol=0.3)


SMALL = blur()
PROBLEMS = {
    "dense": lambda: SMALL,
    "transform": lambda: (pg.Identity(PICTURE.shape), PICTURE + 0.1 * NOISE, pg.GradientPenalty(PICTURE.shape)),
    "banded": lambda: (pg.Identity(32), SMALL[1], pg.GradientPenalty(32, 2)),
    "pgkb": lambda: (A := pg.Convolution(DISC, (48, 48)), A @ PICTURE + 0.01 * NOISE, pg.GradientPenalty((48, 48))),
    "split": lambda: (pg.Identity(PICTURE.shape), PICTURE + 0.1 * NOISE, pg.TotalVariation(PICTURE.shape)),
}


@pytest.mark.parametrize("engine", PROBLEMS)
def test_noise_std_and_dof_have_their_derivatives(engine):
    A, b, M = PROBLEMS[engine]()
    change = np.std(b) / 30 * np.random.default_rng(1).standard_normal(b.shape)

    def outputs(t):
        sol = pg.solve(A, jnp.exp(t[0]) * (b + t[1] * change), M, throw=False)
        assert sol.engine == engine
        return 2 * (jnp.log(jnp.stack([sol.noise_std, sol.dof])),)

    both, t = jax.jit(jax.jacfwd(outputs, has_aux=True)), np.array([0, 1.0])
    found = both(t)[0]
    # In the scale of b: to the accuracy that the manual states, or that of the regularisation path's slope
    assert_allclose(found[:, 0], [1, 0], atol=0.03 if engine == "split" else 1e-3)
    assert error(found, finite_difference(lambda t: both(t)[1], t, 0.01)) < 0.02


def test_the_derivative_of_error_bars_assumes_no_symmetry():
    def width(kernel):
        A = pg.Convolution(kernel, 32, "reflect")
        return pg.posterior(A, SMALL[1], pg.GradientPenalty(32), pg.Tikhonov(pg.Fixed(0.1)), noise_std=1).std[0]

    kernel = np.array([0.25, 0.5, 0.25])
    expected = finite_difference(jax.jit(width), kernel)
    assert abs(expected[0] - expected[2]) > 0.1 * abs(expected[1])
    assert_allclose(jax.grad(width)(kernel), expected, rtol=1e-5)


def test_a_traced_kernel_that_is_symmetric_gives_the_eager_answer():
    b, M = scipy.ndimage.convolve(PICTURE, DISC) + 0.01 * NOISE, pg.GradientPenalty(PICTURE.shape)

    def solve(kernel):
        return pg.solve(pg.Convolution(kernel, b.shape, "reflect"), b, M, throw=False)

    skewed, traced = DISC * np.linspace(0.95, 1.05, 5), jax.jit(solve)
    for kernel, engine in ((DISC, "transform"), (skewed, "pgkb")):
        eager, sol = solve(kernel), traced(kernel)
        assert eager.engine == engine and error(sol.x, eager.x) < 1e-6
        assert_allclose([sol.lam, sol.curve.dof(sol.lam)], [eager.lam, eager.curve.dof(sol.lam)], rtol=1e-5)


@pytest.mark.parametrize("penalty", [pg.GradientPenalty, pg.TotalVariation])
def test_deblur_has_one_answer_whether_or_not_it_is_clipped(penalty):
    scene = 150 * np.array(pg.problems.photograph(52))
    scene[20:22, 30:32] = 8000
    whole = np.rint(scipy.signal.convolve(scene, DISC, "valid") + NOISE)
    pair = np.stack([whole, np.minimum(whole, 255)])

    def restore(b):
        sol = pg.deblur(b, DISC, penalty=penalty, throw=False)
        return sol.x.sum(), (sol.x, sol.lam, sol.curve.dof(sol.lam))

    eager = jax.tree.map(lambda *v: np.stack(v), *(restore(b)[1] for b in pair))
    assert eager[0][1].max() > 1000  # the lamp is far brighter than the ceiling
    for found in jax.jit(jax.vmap(restore))(pair)[1], jax.lax.map(jax.grad(restore, has_aux=True), pair)[1]:
        assert max(map(error, found, eager)) < 1e-4


def test_the_gradient_of_a_stack_whose_dof_is_not_known():
    (A, b, M), solver = SMALL, pg.Tikhonov(pg.Fixed(0.1), inner=pg.CG())
    gradient = jax.grad(lambda stack: solver(A, stack, M).x.sum())(np.stack([b, -b]))
    assert_allclose(gradient, 2 * [A @ np.linalg.solve(A.T @ A + 0.1 * M, np.ones(len(M)))], rtol=1e-6)


def test_heavy_smoothing_in_float32_has_its_gradient():
    t, rng = np.linspace(0, 1, 20_000), np.random.default_rng(0)
    y, M = np.sin(3 * t) + 0.3 * rng.standard_normal(len(t)), pg.GradientPenalty(len(t), 2)

    def loss(y, log_lam):
        sol = pg.solve(pg.Identity(len(t)), y, M, pg.Tikhonov(pg.Fixed(jnp.exp(log_lam))))
        assert sol.engine == "banded"
        return jnp.sum((sol.x - np.sin(3 * t).astype(y.dtype)) ** 2)

    gradient = jax.jit(jax.value_and_grad(loss, (0, 1)))
    log_lam = np.log(1e13)
    single, double = (gradient(dtype(y), dtype(log_lam))[1] for dtype in (np.float32, np.float64))
    assert_allclose(double[1], (gradient(y, log_lam + 1e-4)[0] - gradient(y, log_lam - 1e-4)[0]) / 2e-4, rtol=1e-5)
    assert max(map(error, single, double)) < 0.01


def test_the_slope_of_a_swept_lambda_survives_float32():
    t, rng = np.linspace(0, 1, 2000), np.random.default_rng(1)

    def log_lam(y):
        sol = pg.solve(pg.Identity(len(t)), y, pg.GradientPenalty(len(t), 2))
        assert sol.engine == "banded" and sol.lam.dtype == y.dtype
        return jnp.log(sol.lam)

    gradient, value = jax.jit(jax.grad(log_lam)), jax.jit(log_lam)
    for frequency, noise in zip((5, 15, 40, 5, 15, 40), (0.01, 0.01, 0.01, 0.1, 0.1, 0.1), strict=True):
        y = np.sin(frequency * t) + noise * rng.standard_normal(len(t))
        single = np.float64(gradient(np.float32(y)))
        step = 1e-3 * noise * single / np.linalg.norm(single)
        assert_allclose(single @ step, (value(y + step) - value(y - step)) / 2, rtol=0.01)


def test_settings_are_not_among_the_arrays_that_one_would_train():
    def trained(solver):
        return jax.tree.leaves(eqx.filter(solver, eqx.is_inexact_array))

    assert trained(pg.Tikhonov(rtol=1e-3, alpha=2, inner=pg.CG(rtol=0.1))) == []
    assert trained(pg.Tikhonov(pg.Fixed(0.5), rtol=jnp.asarray(1e-3))) == [0.5]
    assert trained(pg.SPR(pg.Discrepancy(3.0), alpha=2)) == [3, 2]


@pytest.mark.parametrize(
    "solver", [pg.SPR(max_steps=8, inner=pg.CG()), pg.Hybrid(max_steps=8, inner=pg.CG())], ids=["spr", "hybrid"]
)
def test_tightened_inner_solves_stay_within_the_tolerance_of_refinement(solver):
    def solve(b):
        return (x := solver(SMALL[0], b, SMALL[2], throw=False).x).sum(), x

    assert error(jax.grad(solve, has_aux=True)(SMALL[1])[1], solve(SMALL[1])[1]) < 1e-4
