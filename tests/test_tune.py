"""`tune`: what it returns, where it stops, and what it blames for a failure."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_allclose
from oracles import gcv, minimiser

import jaxpgkb as pg


def test_tune_takes_any_pytree_and_returns_the_best():
    def loss(p):
        return (p["a"] - 1) ** 2 + jnp.sum(jnp.abs(p["b"] - 1j) ** 2)

    params, history = pg.tune(loss, {"a": 0.0, "b": jnp.zeros(2, complex), "name": "kept"}, steps=80)
    assert (params["name"], history.shape) == ("kept", (80,))
    assert_allclose(loss(params), history.min())
    assert history.min() < 1e-3


def test_tune_stops_at_a_non_finite_loss():
    with pytest.warns(pg.SolveWarning, match="step 4: the loss is non-finite"):
        best, history = pg.tune(lambda t: t + 0 * jnp.log(t), 2.5, optax.sgd(1.0), progress=False)
    assert_allclose(history, [2.5, 1.5, 0.5])
    assert best == 0.5


def test_tune_keeps_its_progress_when_a_solve_fails():
    def loss(lam):
        return pg.solve(np.eye(2), np.ones(2), solver=pg.Tikhonov(pg.Fixed(lam))).lam

    with pytest.warns(pg.SolveWarning, match="stopped at step 3"):
        assert pg.tune(loss, 1.5, optax.sgd(1.0), progress=False)[0] == 0.5


def test_descending_the_criterion_fits_a_blur_as_a_dense_search_does():
    def blur(width):
        return jnp.exp(-0.5 * ((np.arange(64)[:, None] - np.arange(64)) / width) ** 2)

    rng, M = np.random.default_rng(0), np.eye(64)
    b = blur(2.0) @ rng.standard_normal(64) + 0.01 * rng.standard_normal(64)

    def least_gcv(width):
        A = np.asarray(blur(width))
        return gcv(A, b, M, minimiser(lambda lam: gcv(A, b, M, lam), 1e-6, 1))

    solver = pg.Tikhonov(pg.GCV(guard=0))
    width, _ = pg.tune(lambda t: jnp.log(solver(blur(t), b).criterion), 2.6, steps=150)
    nearby = [least_gcv(float(width) * factor) for factor in (0.98, 1, 1.02)]
    assert np.argmin(nearby) == 1
    assert nearby[1] < least_gcv(2.6)


def test_tune_reaches_the_stationary_point_of_an_estimated_criterion():
    image = np.asarray(pg.problems.photograph(48))
    b = scipy.ndimage.gaussian_filter(image, 1.4, mode="constant") + 0.003 * np.random.RandomState(0).randn(48, 48)

    def loss(log_width):
        A = pg.Convolution(pg.problems.gaussian_psf(jnp.exp(log_width), 5), image.shape)
        sol = pg.solve(A, b, pg.GradientPenalty(image.shape))
        assert sol.engine == "pgkb"
        return jnp.log(sol.criterion)

    log_width, losses = pg.tune(loss, 0.0, optax.adam(optax.cosine_decay_schedule(0.1, 16), b1=0.5), 16, progress=False)
    assert_allclose(np.exp(log_width), 1.4, 0.05)
    assert losses.min() > losses[-1] - 1e-3  # no early step looks better by a jump


def test_tune_skips_a_random_step_that_is_not_finite():
    def loss(t, key):
        return (t - 1) ** 2 * jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, 1)

    with pytest.warns(UserWarning, match="skipped"):
        t, losses = pg.tune(loss, 0.0, steps=80, key=jax.random.key(0), progress=False)
    assert abs(t - 1) < 0.05 and 50 < len(losses) < 80


def test_tune_does_not_blame_the_learning_rate_if_no_draw_was_finite():
    with pytest.warns(pg.SolveWarning, match="10 bad steps in a row.*Check the data.*as they were given"):
        t, losses = pg.tune(lambda t, key: t * jnp.nan, 2.0, key=jax.random.key(0), progress=False)
    assert t == 2 and len(losses) == 0


def test_tune_does_not_blame_the_learning_rate_for_a_slope_that_is_not_finite():
    with pytest.warns(pg.SolveWarning, match="its gradient is not") as caught:
        pg.tune(lambda t: jnp.sqrt(t**2), 0.0, progress=False)
    assert "learning rate" not in str(caught[0].message)


def test_tune_hands_large_constants_to_the_compiler_as_arguments(monkeypatch):
    programs, jit = [], jax.jit

    def spy(fn, **options):
        return lambda *args: programs.append(jit(fn).lower(*args).as_text()) or jit(fn, **options)(*args)

    monkeypatch.setattr("jaxpgkb.learning.jax.jit", spy)
    large = np.random.default_rng(0).random((200, 200))
    assert pg.tune(lambda t: jnp.sum(jnp.sin(t * large)), 1.0, steps=1, progress=False)[1].shape == (1,)
    assert "tensor<200x200xf64>" in programs[0] and len(programs[0]) < large.size
