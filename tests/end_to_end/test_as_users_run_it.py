"""The installed package as users get it: in float32, with no XLA_FLAGS. Run by `pytest tests/end_to_end`.

An eager call is compiled with the package's options, and one inside `jax.jit` with XLA's own, so most tests make both.
The data come from NumPy, SciPy and Pillow.
"""

import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.sparse
import skimage.data
from numpy.linalg import norm
from numpy.testing import assert_allclose
from PIL import Image

import jaxpgkb as pg
from jaxpgkb.plumbing.internals import compiler_options

SCENE = skimage.data.camera()[::2, ::2] / 255
DISC = np.float32(np.hypot(*np.mgrid[-2:3, -2:3]) < 2.3) / 21


@pytest.fixture(autouse=True)
def nothing_is_set():
    assert not jax.config.jax_enable_x64 and "XLA_FLAGS" not in os.environ


def error(x, reference):
    return norm(np.ravel(x) - np.ravel(reference)) / norm(reference)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def eager_and_jitted(fn, b):
    """The eager solution, which the jitted one must equal."""
    eager, jitted = fn(np.float32(b)), jax.jit(fn)(np.float32(b))
    assert np.all(eager.ok & jitted.ok) and eager.x.dtype == np.float32
    assert error(jitted.x, eager.x) < 2e-3
    assert_allclose(jitted.lam, eager.lam, rtol=0.03)
    return eager


def slope_and_differences(loss, t=0.0, step=0.02):
    both = jax.jit(jax.value_and_grad(loss))
    return both(t)[1], (both(t + step)[0] - both(t - step)[0]) / (2 * step)


def two_bumps():
    """A, b, the true x, and the second differences."""
    t = np.linspace(0, 1, 100)
    A = np.exp(-(((t[:, None] - t) / 0.05) ** 2)) / 9
    truth = np.exp(-(((t - 0.3) / 0.07) ** 2)) + 0.6 * np.exp(-(((t - 0.65) / 0.12) ** 2))
    return A, A @ truth + 0.01 * noise(100), truth, np.diff(np.eye(100), 2, axis=0)


def out_of_focus(size):
    """A frame whose scene runs past it, and the sharp frame."""
    scene = SCENE[40 : 44 + size, 90 : 94 + size]
    return scipy.signal.convolve(scene, DISC, "valid") + 0.005 * noise(size, size), scene[2:-2, 2:-2]


def test_eager_calls_get_our_compiler_options():
    assert ("xla_backend_optimization_level" in compiler_options()) == jax.__version__.startswith("0.10.")


def test_a_matrix_in_any_units_with_error_bars():
    (A, b, truth, D), M = two_bumps(), pg.GradientPenalty(100, order=2)
    sol = eager_and_jitted(lambda b: pg.solve(np.float32(A), b, M), b)
    G = A.T @ A + float(sol.lam) * D.T @ D
    assert sol.engine == "dense" and error(sol.x, np.linalg.solve(G, A.T @ b)) < 1e-4 and error(sol.x, truth) < 0.05
    post = pg.posterior(np.float32(1e-9 * A), np.float32(1e6 * b), M)
    assert error(post.solution.x / 1e15, sol.x) < 1e-3
    assert_allclose(post.std / 1e15, sol.noise_std * np.diag(np.linalg.inv(G)) ** 0.5, rtol=0.01)


def test_a_blur_known_by_its_products():
    b, M = out_of_focus(28)[0], pg.GradientPenalty((32, 32))
    A = pg.as_operator(lambda x: jax.scipy.signal.convolve(x, DISC, "valid"), (32, 32))
    sol = eager_and_jitted(lambda b: pg.solve(A, b, M), b)
    matrix = np.stack([scipy.signal.convolve(e, DISC, "valid").ravel() for e in np.eye(1024).reshape(-1, 32, 32)], 1)
    D = np.diff(np.eye(32), axis=0)
    G = matrix.T @ matrix + float(sol.lam) * scipy.sparse.kronsum(D.T @ D, D.T @ D).toarray()
    assert sol.engine == "pgkb" and error(sol.x, np.linalg.solve(G, matrix.T @ b.ravel())) < 1e-3


def test_denoising_by_a_transform():
    b = SCENE + 0.1 * noise(256, 256)
    sol = eager_and_jitted(lambda b: pg.solve(pg.Identity(b.shape), b, pg.GradientPenalty(b.shape)), b)
    waves = 4 * np.sin(np.pi * np.arange(256) / 512) ** 2
    expected = scipy.fft.idctn(scipy.fft.dctn(b) / (1 + float(sol.lam) * np.add.outer(waves, waves)))
    assert sol.engine == "transform" and error(sol.x, expected) < 1e-5 and error(sol.x, SCENE) < 0.6 * error(b, SCENE)


def test_smoothing_a_long_signal_with_gaps():
    n = 5000
    truth, seen = np.sin(np.arange(n) / 80), np.float32(np.arange(n) % 100 > 20)
    b = np.where(seen, truth + 0.1 * noise(n), np.nan)
    sol = eager_and_jitted(lambda b: pg.solve(pg.Identity(n), b, pg.GradientPenalty(n, 2), weights=seen), b)
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    G = float(sol.lam) * D.T @ D + scipy.sparse.diags_array(seen)
    expected = scipy.linalg.solveh_banded([np.pad(G.diagonal(k), (k, 0)) for k in (2, 1, 0)], np.nan_to_num(b))
    assert sol.engine == "banded" and error(sol.x, expected) < 1e-3 and error(sol.x, truth) < 0.04


def test_counts_that_cannot_be_negative():
    A, _, truth, _ = two_bumps()
    counts, M = np.random.default_rng(0).poisson(200 * A @ truth, (9, 100)), pg.GradientPenalty(100, order=2)
    sol = eager_and_jitted(lambda b: pg.solve(np.float32(A), b, M, noise=pg.Poisson(), bounds=(0, None)), counts)
    assert sol.engine == "split" and sol.x.min() >= 0
    assert np.median([error(x, 200 * truth) for x in sol.x]) < 0.1  # by chance, one draw can have twice the usual


def test_a_scan_of_an_ordinary_size():
    truth, (rows, columns) = np.asarray(pg.problems.photograph(256)), np.indices((256, 256)) / 256
    coils = np.complex64([np.exp(-((rows - i) ** 2) - (columns - j) ** 2 + 2j * i * rows) for i, j in np.ndindex(2, 2)])
    lines = np.arange(256)[:, None]
    mask = (lines % 3 == 0) | (np.abs(lines - 128) < 12)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils * truth, (1, 2)), norm="ortho"), (1, 2))
    kspace = np.complex64(mask * (kspace + 0.01 * noise(*coils.shape)))
    sol = pg.solve(pg.Sense(coils, mask), kspace, pg.TotalVariation(truth.shape))
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2))
    zero_filled = np.sum(coils.conj() * images, 0) / np.sum(np.abs(coils) ** 2, 0)
    assert sol.status.name == "success" and error(sol.x, truth) < 0.4 * error(zero_filled, truth)


def test_a_non_linear_model():
    A, _, truth, D = two_bumps()
    b = A @ np.exp(truth) + 0.01 * noise(100)
    model = pg.NonLinear(lambda x: np.float32(A) @ jnp.exp(x), 100)
    sol = eager_and_jitted(lambda b: pg.solve(model, b, pg.GradientPenalty(100, order=2)), b)
    root = float(sol.lam) ** 0.5
    expected = scipy.optimize.least_squares(lambda x: np.r_[A @ np.exp(x) - b, root * D @ x], np.zeros(100)).x
    assert error(sol.x, expected) < 2e-3 and error(sol.x, truth) < 0.05


def test_deblur_and_its_gradient():
    b, sharp = out_of_focus(64)
    sol = eager_and_jitted(lambda b: pg.deblur(b, DISC), b)
    assert sol.engine == "split" and error(sol.x, sharp) < error(b, sharp) / 2

    def loss(t):
        more = 0.005 * jnp.exp(t) * np.float32(noise(64, 64).T)
        return jnp.mean((pg.deblur(np.float32(b) + more, DISC, throw=False).x - np.float32(sharp)) ** 2)

    assert_allclose(*slope_and_differences(loss), rtol=0.1)


def test_the_pretrained_penalty_beats_total_variation():
    b, sharp = out_of_focus(64)
    learned, edges = pg.deblur(b, DISC, penalty=pg.LearnedPenalty.pretrained()), pg.deblur(b, DISC)
    assert error(learned.x, sharp) < error(edges.x, sharp)


def test_a_network_is_trained_as_the_regulariser():
    A, b, truth, _ = map(np.float32, two_bumps())
    network, optimiser = eqx.nn.Conv1d(1, 4, 2, key=jax.random.key(0)), optax.adam(0.03)

    @jax.jit
    @jax.value_and_grad
    def loss(network):
        prior = pg.Regularizer(lambda x: jnp.sum(jnp.sqrt(network(jnp.diff(x)[None]) ** 2 + 0.01)))
        return jnp.log(jnp.mean((pg.solve(A, b, prior, throw=False).x - truth) ** 2))

    first, gradient = loss(network)
    size = optax.tree.norm(gradient)
    up, down = (loss(optax.tree.add_scale(network, step / size, gradient))[0] for step in (0.01, -0.01))
    assert_allclose((up - down) / 0.02, size, rtol=0.1)
    state = optimiser.init(network)
    for _ in range(30):
        updates, state = optimiser.update(loss(network)[1], state)
        network = eqx.apply_updates(network, updates)
    assert loss(network)[0] < first + np.log(0.8)


def test_a_layer_on_a_batch():
    A, b, truth, _ = two_bumps()
    batch, layer = np.stack([b, 2 * b[::-1]]), pg.DataConsistency(0.05)

    def expected(lam):
        x = np.linalg.solve(A.T @ A + lam * np.eye(100), A.T @ batch.T).T
        return np.sum((x - truth) ** 2)

    def loss(layer):
        x = jax.vmap(lambda b: layer(np.float32(A), b, jnp.zeros(100)))(np.float32(batch))
        return jnp.sum((x - np.float32(truth)) ** 2)

    value, gradient = eqx.filter_jit(eqx.filter_value_and_grad(loss))(layer)
    assert_allclose(value, expected(0.05), rtol=0.01)
    assert_allclose(gradient.log_lam, (expected(0.0505) - expected(0.0495)) / 0.02, rtol=0.02)


@pytest.fixture
def command(tmp_path):
    def run(*arguments):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        line = [Path(sys.executable).with_name("jaxpgkb"), *arguments]
        subprocess.run(line, cwd=tmp_path, env=environment, check=True)

    return run


def test_the_command_restores_a_jpeg(command, tmp_path):
    b, sharp = out_of_focus(128)
    Image.fromarray(np.uint8(np.clip(np.rint(255 * b), 0, 255))).save(tmp_path / "photo.jpg", quality=95)
    command("photo.jpg", "--disc", "2.5")
    restored = np.asarray(Image.open(tmp_path / "photo-deblurred.jpg")) / 255
    assert error(restored, sharp) < 0.75 * error(b, sharp)


def test_the_demo(command, tmp_path):
    command()
    assert np.asarray(Image.open(tmp_path / "jaxpgkb-demo.png")).std() > 10
