"""What a training loop relies on: iteration budgets, finite gradients, and an early end to a solve that drifts."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import skimage.restoration
from numpy.testing import assert_allclose
from oracles import blur, error, tikhonov
from scenes import BLOB, BLUR_OF_BLOB, BLURRED_BLOB

import jaxpgkb as pg
from experiments import trained
from jaxpgkb.linear.anderson import anderson_solve
from jaxpgkb.linear.cg import damped_solve

A, b, M = blur()
FIXED = pg.Tikhonov(pg.Fixed(0.01))


def rounded_variation(x):
    return jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.05**2))


PENALTIES = {
    "cg": M,
    "split": pg.TotalVariation(32),
    "lbfgs": pg.Regularizer(rounded_variation),
    "anderson": pg.Denoiser(lambda x: jnp.tanh(0.5 * x + 0.3 * jnp.roll(x, 1) + 0.1 * jnp.roll(x, -1))),
}


@pytest.mark.parametrize("engine", PENALTIES)
def test_a_budget_is_kept_and_is_a_success_with_a_useful_gradient(engine):
    def solved(**limit):
        def loss(log_lam):
            inner = pg.CG() if engine == "cg" else None
            sol = pg.solve(A, b, PENALTIES[engine], pg.Tikhonov(pg.Fixed(jnp.exp(log_lam)), inner=inner, **limit))
            return jnp.sum(jnp.diff(sol.x) ** 2), sol

        return jax.grad(loss, has_aux=True)(-3.0)

    (slope, sol), (exact_slope, exact) = solved(steps=20), solved()
    assert sol.engine == engine and sol.status.name == "success" and sol.steps <= 20
    assert error(sol.x, exact.x) < 0.05 and 0.5 < slope / exact_slope < 2


def test_a_budget_of_cg_is_that_many_iterations():
    G, rhs = A.T @ A + 0.01 * M, A.T @ b
    krylov = np.stack([np.linalg.matrix_power(G, k) @ rhs for k in range(3)], 1)
    sol = pg.solve(A, b, M, pg.Tikhonov(pg.Fixed(0.01), steps=3, inner=pg.CG(preconditioner=None)), x0=np.zeros(32))
    assert_allclose(sol.x, krylov @ np.linalg.solve(krylov.T @ G @ krylov, krylov.T @ rhs), atol=1e-8)
    assert error(sol.x, tikhonov(A, b, M, 0.01)) > 1e-3


def test_hybrid_takes_exactly_its_steps():
    solver, penalty = pg.Hybrid(pg.WGCV(), steps=40), pg.GradientPenalty(BLOB.shape)
    sol = pg.solve(BLUR_OF_BLOB, BLURRED_BLOB, penalty, solver)
    assert sol.status.name == "success" and sol.steps == 40 and error(sol.x, BLOB) < error(BLURRED_BLOB, BLOB)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pg.Tikhonov(steps=5), "Fixed"),
        (lambda: pg.Tikhonov(pg.Fixed(1.0), steps=5, max_steps=9), "not both"),
        (lambda: pg.Hybrid(steps=0), "steps"),
        (lambda: pg.solve(pg.NonLinear(jnp.exp, 32), b, M, pg.Tikhonov(pg.Fixed(1.0), steps=5)), "NonLinear"),
    ],
    ids=["a rule", "two limits", "none", "a model"],
)
def test_budgets_that_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("least", [0.1, 0.0, -0.05])
@pytest.mark.parametrize("method", ["cg", "anderson"])
def test_a_hessian_is_damped_only_if_it_is_not_definite(method, least):
    spectrum, rhs = np.append(np.linspace(0.2, 1, 19), least), jnp.ones(20)
    spectrum[-2] = least  # Anderson's method can solve an indefinite system, and then needs no damping.
    if method == "cg":
        x = damped_solve(lambda v: spectrum * v, rhs, lambda r: r, 1e-9)
    else:
        x = anderson_solve(lambda v: spectrum * v, rhs, jnp.asarray(1e-9))
    damping = rhs / x - spectrum
    assert_allclose(damping, damping[0], atol=1e-6)
    assert abs(damping[0]) < 1e-6 if least > 0 else -1e-6 < damping[0] < 0.25


def test_a_sharp_potential_has_a_finite_gradient_that_descends(in_32_bits):
    clean, keys = trained.patches(trained.TRAINING_PICTURES, 40, 16), jax.random.split(jax.random.key(0), 20)
    loss = jax.jit(jax.value_and_grad(trained.denoising_loss(pg.Tikhonov(pg.Fixed(2.0), rtol=1e-3), clean, 2)))
    ridge, falls = trained.Ridge(keys[0], 8, beta=300), []
    for key in keys:
        value, gradient = loss(ridge, key)
        size = optax.tree.norm(gradient)
        assert 0 < size < np.inf
        falls.append(loss(jax.tree.map(lambda w, g, size=size: w - 0.003 * g / size, ridge, gradient), key)[0] < value)
    assert np.mean(falls) >= 0.8


def test_a_regularizer_with_reverse_mode_only_has_a_gradient_and_error_bars():
    reverse_only = jax.custom_vjp(rounded_variation)
    reverse_only.defvjp(lambda x: (rounded_variation(x), x), lambda x, g: (g * jax.grad(rounded_variation)(x),))

    def results(fn):
        gradient = jax.grad(lambda b: jnp.sum(pg.solve(A, b, pg.Regularizer(fn), FIXED).x ** 2))(b)
        return gradient, pg.posterior(A, b, pg.Regularizer(fn), FIXED).std

    assert_allclose(results(reverse_only), results(rounded_variation), rtol=1e-5, atol=1e-8)


def test_a_budget_that_ends_on_a_nearly_flat_direction_leaves_no_vast_gradient():
    curvatures = jnp.array([1.0, -0.999])  # One step of undamped CG has the length 2,800.
    assert jnp.linalg.norm(damped_solve(lambda v: curvatures * v, jnp.ones(2), lambda v: v, 1e-6, budget=1)) < 2


def test_a_denoiser_on_the_host(in_32_bits):
    def on_host(x):
        return skimage.restoration.denoise_tv_chambolle(np.asarray(x), weight=0.05)

    noisy = BLURRED_BLOB + 0.02 * np.random.default_rng(0).standard_normal(BLOB.shape, np.float32)
    with pytest.raises(TypeError, match="pure_callback"):
        pg.solve(BLUR_OF_BLOB, noisy, pg.Denoiser(on_host))
    denoiser = pg.Denoiser(lambda x: jax.pure_callback(on_host, x, x, vmap_method="sequential"))
    sol = pg.solve(BLUR_OF_BLOB, noisy, denoiser)
    assert sol.status.name == "success" and error(sol.x, BLOB) < error(BLURRED_BLOB, BLOB)


def test_a_denoiser_that_drifts_is_given_up_early(in_32_bits):
    """It smooths fine detail, but magnifies what is left by a fiftieth."""
    calls, noise = [], np.random.default_rng(0).standard_normal(BLOB.shape, np.float32)

    def drifting(x):
        jax.debug.callback(lambda _: calls.append(1), x[0, 0])
        return 1.02 * (BLUR_OF_BLOB @ x) + jnp.maximum(x - 2, 0)

    solver = pg.Tikhonov(pg.Fixed(100.0))
    sol = pg.solve(BLUR_OF_BLOB, BLURRED_BLOB + 0.02 * noise, pg.Denoiser(drifting), solver, throw=False)
    assert sol.status.name == "diverged" and len(calls) < 300 and jnp.max(abs(sol.x)) < 1e3
