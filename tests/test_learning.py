"""Tuning, and penalties that are trained and stored."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_allclose
from oracles import error, gcv, minimiser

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


def test_a_learned_penalty_is_semidefinite_and_free_of_units():
    image = pg.problems.photograph(8)
    dense = eqx.filter_jit(lambda model, image: model(image).to_dense())
    model = jax.tree.map(lambda w: 3 * w, pg.LearnedPenalty(key=jax.random.key(1)))
    assert np.linalg.eigvalsh(dense(model, image)).min() > -1e-9
    assert_allclose(dense(model, 1e6 * image + 5), dense(model, image), atol=1e-8)


def stored(seed):
    rng = np.random.default_rng(seed)
    model = pg.LearnedPenalty(width=2, depth=2)
    model = jax.tree.map(lambda w: jnp.asarray(0.1 * rng.standard_normal(w.shape)), model)
    filters = pg.FilterPenalty(rng.standard_normal((2, 2, 2)), (6, 6), rng.random((6, 6)))
    return model, filters, pg.MaternPenalty((6, 6), 1 + rng.random(), 1 + rng.random())


def test_penalties_stored_in_format_1_still_open():
    loaded = eqx.tree_deserialise_leaves(Path(__file__).with_name("penalties-1.eqx"), stored(1))
    assert eqx.tree_equal(loaded, stored(0))
    image = jnp.sin(jnp.arange(36.0)).reshape(6, 6)
    assert_allclose(jnp.vdot(image, loaded[0](image) @ image), 10.900157)  # what it meant when it was saved


PENALTIES = [
    *stored(2),
    pg.LearnedPenalty(width=3, depth=2, scale=255, channels=3, key=jax.random.key(3)),
    pg.Penalties(pg.GradientPenalty(6, 2, 3.0, [np.arange(6.0) ** 2]), pg.TotalVariation(6, 0.2), pg.Identity(6)),
    pg.Sparsity(6),
    pg.TotalVariation((2, 3, 4), spacing=2.0, weights=np.ones((3, 1)), axes=(0, -1)),
]


@pytest.mark.parametrize("penalty", PENALTIES, ids=lambda p: type(p).__name__)
def test_a_saved_penalty_comes_back_whole_in_either_mode(penalty, tmp_path):
    pg.save(tmp_path / "p", penalty)
    assert eqx.tree_equal(pg.load(tmp_path / "p"), penalty)
    with jax.enable_x64(False):
        pg.save(tmp_path / "p", pg.load(tmp_path / "p"))
    single = pg.load(tmp_path / "p")
    assert jax.tree.structure(single) == jax.tree.structure(penalty)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6), single, penalty)
    assert [path.name for path in tmp_path.iterdir()] == ["p"]


def test_a_damaged_file_is_named_and_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "penalty"
    pg.save(path, PENALTIES[0])
    whole = path.read_bytes()
    with pytest.raises(TypeError, match="Gram"):
        pg.save(path, pg.gram(np.eye(2)))
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pg.save(path, PENALTIES[1])
    assert path.read_bytes() == whole
    for damaged in (b"", whole[:-30], whole[:3], whole.replace(np.asarray(PENALTIES[0].filters).tobytes(), bytes(576))):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="penalty is damaged"):
            pg.load(path)
    with pytest.raises(ValueError, match=r"format 1.*tree_deserialise_leaves"):
        pg.load(Path(__file__).with_name("penalties-1.eqx"))


def test_penalties_stored_in_format_2_still_open():
    loaded = pg.load(Path(__file__).with_name("penalties-2.npz"))
    assert eqx.tree_equal(loaded, stored(0)[0])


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


def test_the_pretrained_penalty_beats_total_variation_in_any_units():
    scene, psf = np.asarray(pg.problems.photograph(64), np.float32), np.full((3, 5), 1 / 15, np.float32)
    b = scipy.signal.convolve(scene, psf, "valid") + 0.01 * np.random.default_rng(0).standard_normal((62, 60), "f")
    model, truth = pg.LearnedPenalty.pretrained(), scene[1:-1, 2:-2]
    x = pg.deblur(b, psf, penalty=model).x
    assert x.dtype == np.float32 and error(x, truth) < 0.97 * error(pg.deblur(b, psf).x, truth)
    assert error((pg.deblur(6e4 * b + 1e4, psf, penalty=model).x - 1e4) / 6e4, x) < 2e-3


def test_a_penalty_in_colour_is_semidefinite_and_ignores_a_tint():
    image = np.random.default_rng(0).random((5, 6, 3))
    M = np.asarray(pg.LearnedPenalty.pretrained(channels=3)(image, 0.1).to_dense())
    assert np.linalg.eigvalsh(M).min() > -1e-6 * M.max()
    assert_allclose(M @ np.tile([1, 2, 5], 30), 0, atol=1e-5 * M.max())
    with pytest.raises(ValueError, match="3 colours"):
        pg.deblur(image[..., 0], np.ones((2, 2)), penalty=pg.LearnedPenalty(channels=3))
