"""`RidgeNetwork`: its formula, its invariances, its training and its files."""

import io
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.fft
import scipy.ndimage
import skimage
from numpy.testing import assert_allclose
from PIL import Image

import jaxpgkb as pg
from jaxpgkb.penalties import ridge

PRETRAINED = pg.RidgeNetwork.pretrained()
PSF = np.float32(pg.problems.disc_psf(2))


def photograph(colour=False):
    """One that was not in the training, with a blurred and noisy copy."""
    truth = np.float32(skimage.data.chelsea()[60:188:2, 110:238:2] / 255)
    truth = truth if colour else truth.mean(-1)
    blurred = scipy.ndimage.convolve(truth, PSF[..., None] if colour else PSF)
    return truth, np.float32(blurred + 0.01 * np.random.default_rng(0).standard_normal(truth.shape))


def by_scipy(network, x):
    """The formula of the manual, for a network with a scale."""
    width, total = {1: 11, 2: 7, 3: 3}[x.ndim], 0
    frequencies = np.linalg.norm(np.indices(x.ndim * [width]), axis=0).ravel()
    for coefficients, log_weight, log_knee, logit in zip(*map(np.float64, jax.tree.leaves(network)), strict=True):
        spectrum = np.zeros_like(frequencies)
        spectrum[np.argsort(frequencies, kind="stable")[1:]] = coefficients
        taps = scipy.fft.idctn((spectrum * frequencies).reshape(x.ndim * [width]), norm="ortho")
        s = np.hypot(scipy.ndimage.correlate(x / network.scale, taps / np.linalg.norm(taps)), 0.035) - 0.035
        knee, tail = 0.8 + np.exp(log_knee), 1 if network.convex else 0.02 + 0.98 / (1 + np.exp(-logit))
        t = np.minimum(s, knee)
        total += np.exp(log_weight) * np.sum(tail * s + (1 - tail) * (t - t**2 / (2 * knee)))
    return network.scale**2 * total


@pytest.mark.parametrize("shape", [(40,), (1,), (9, 14), (2, 1), (4, 5, 6)], ids=str)
@pytest.mark.parametrize("convex", [False, True])
def test_the_value_is_the_formula(shape, convex):
    network, x = (
        pg.RidgeNetwork(5, ndim=len(shape), convex=convex, scale=0.7),
        np.random.default_rng(0).normal(size=shape),
    )
    assert_allclose(jax.jit(pg.RidgeNetwork.value)(network, x), by_scipy(network, x), rtol=1e-9, atol=1e-12)


def test_strips_have_the_value_and_the_gradient_of_the_whole():
    network, rng = pg.RidgeNetwork(3, scale=1), np.random.default_rng(1)
    x, direction = rng.normal(size=(2, 331, 211))
    assert "scan" in str(jax.make_jaxpr(pg.RidgeNetwork.value)(network, x))
    value, gradient = jax.jit(ridge._evaluate)(network, x)
    assert_allclose(value, by_scipy(network, x), rtol=1e-9)
    differences = (by_scipy(network, x + 1e-6 * direction) - by_scipy(network, x - 1e-6 * direction)) / 2e-6
    assert_allclose(2 * np.vdot(gradient, direction), differences, rtol=1e-5)


def test_grey_in_three_colours_counts_three_times_and_a_phase_does_not_count():
    x, value = np.random.default_rng(2).normal(size=(12, 10)), jax.jit(lambda x: PRETRAINED.value(x))
    assert_allclose(value(np.stack(3 * [x], -1)), 3 * value(x), rtol=1e-9)
    assert_allclose(value(np.exp(0.7j) * x + 5), value(x), rtol=1e-9)


def test_the_pretrained_one_beats_total_variation_in_any_units_and_at_any_offset():
    truth, b = photograph()
    sol = pg.deblur(b, PSF, penalty=PRETRAINED)
    assert sol.engine == "lbfgs" and sol.status == "success"
    error = np.linalg.norm(sol.x - truth)
    assert error < 0.95 * np.linalg.norm(pg.deblur(b, PSF).x - truth)
    for unit, offset in (1e-9, 0), (1e9, 0), (255, 1e4):
        other = pg.deblur(unit * b + np.float32(offset), PSF, penalty=PRETRAINED)
        assert np.linalg.norm((other.x - offset) / unit - sol.x) < 0.1 * error
        assert_allclose(other.lam, sol.lam, rtol=0.05)


def test_colours_are_one_problem():
    truth, b = photograph(colour=True)
    sol = pg.deblur(b, PSF, penalty=PRETRAINED)
    apart = pg.deblur(np.moveaxis(b, -1, 0), PSF, penalty=PRETRAINED).x
    errors = [np.linalg.norm(x - truth) for x in (sol.x, np.moveaxis(apart, 0, -1), pg.deblur(b, PSF).x)]
    assert sol.lam.shape == () and errors == sorted(errors)


def test_a_colour_jpeg_whose_colours_have_lost_their_noise():
    truth, b = photograph(colour=True)
    Image.fromarray(np.uint8(np.rint(255 * b))).save(file := io.BytesIO(), "jpeg", quality=92)
    b = np.float32(Image.open(file)) / 255
    errors = [np.linalg.norm(pg.deblur(b, PSF, penalty=M).x - truth) for M in (PRETRAINED, pg.TotalVariation)]
    assert errors[0] < errors[1] < np.linalg.norm(b - truth)


def test_a_jpeg_whose_noise_is_left_only_at_low_frequencies():
    truth, psf = skimage.data.moon()[150:270, 150:270] / 255, np.float32(pg.problems.gaussian_psf(1.5, 6))
    b = scipy.ndimage.convolve(truth, psf) + 0.004 * np.random.default_rng(0).standard_normal(truth.shape)
    Image.fromarray(np.uint8(np.rint(255 * b))).save(file := io.BytesIO(), "jpeg", quality=85)
    b = np.float32(Image.open(file)) / 255
    errors = [np.linalg.norm(pg.deblur(b, psf, penalty=M).x - truth) for M in (PRETRAINED, pg.TotalVariation)]
    assert errors[0] < min(errors[1], np.linalg.norm(b - truth))


def test_a_constant_picture_is_left_alone():
    assert_allclose(pg.deblur(np.full((64, 64), 200, np.float32), PSF, penalty=PRETRAINED).x, 200, rtol=1e-5)


def test_a_complex_x_and_a_leaf_get_the_answer_of_a_real_one():
    b, solver = np.float64(photograph()[1][:20, :20]), pg.Tikhonov(pg.Fixed(0.2))
    expected = pg.solve(pg.Identity(b.shape), b, PRETRAINED, solver).x
    turned = pg.solve(pg.Identity(b.shape), np.exp(1j) * b, PRETRAINED, solver).x
    assert_allclose(turned, np.exp(1j) * expected, atol=1e-4)
    A = pg.as_operator(lambda x: jnp.stack([x["a"], x["b"]]), {"a": b.shape, "b": b.shape})
    leaves = pg.solve(A, np.stack([b, 50 * b]), {"a": PRETRAINED, "b": PRETRAINED}, solver).x
    assert_allclose(np.stack([leaves["a"], leaves["b"] / 50]), np.stack(2 * [expected]), atol=1e-4)


def test_the_gradient_in_the_weights_and_in_the_data_and_training():
    rng = np.random.default_rng(3)
    truth = np.cumsum(rng.normal(size=(4, 64)) * (rng.random((4, 64)) < 0.1), 1)
    noise, network = 0.2 * rng.normal(size=truth.shape), pg.RidgeNetwork(6, ndim=1, convex=True)
    change = jax.tree.map(lambda v: rng.normal(size=v.shape), network)

    def loss(network, t=0.0, solver=pg.Tikhonov(pg.Fixed(1.0), steps=20)):
        return jnp.mean((pg.solve(pg.Identity(64), truth + (1 + t) * noise, network, solver).x - truth) ** 2)

    @jax.jit
    @jax.value_and_grad
    def moved(t):
        return loss(
            jax.tree.map(lambda v, d: v + t[0] * d, network, change), t[1], pg.Tikhonov(pg.Fixed(1.0), rtol=1e-9)
        )

    differences = [(moved(h)[0] - moved(-h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(moved(np.zeros(2))[1], differences, rtol=1e-3)
    losses = pg.tune(loss, network, optax.adam(0.05), 40, progress=False)[1]
    assert losses[-1] < 0.7 * losses[0]


def test_a_stored_network_opens_with_the_value_that_it_had(tmp_path):
    stored, x = pg.load(Path(__file__).parents[1] / "ridge-network-2.npz"), np.random.default_rng(4).normal(size=30)
    assert stored.arguments() == {"filters": 4, "ndim": 1, "convex": False, "scale": 0.5}
    assert_allclose(stored.value(x), by_scipy(stored, x), rtol=1e-9)
    pg.save(tmp_path / "again.npz", PRETRAINED)
    again = pg.load(tmp_path / "again.npz")
    assert again.arguments() == PRETRAINED.arguments()
    assert all(map(np.array_equal, jax.tree.leaves(again), jax.tree.leaves(PRETRAINED)))
    assert (Path(pg.__file__).parent / "ridge.npz").stat().st_size < 300_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pg.solve(np.eye(16), np.ones(16), PRETRAINED), "shape of x"),
        (lambda: pg.solve(pg.Identity((8, 8, 2)), np.ones((8, 8, 2)), PRETRAINED), "3 colours"),
        (lambda: pg.deblur(np.ones((8, 8)), PSF, penalty=pg.RidgeNetwork), r"pretrained\(\)"),
        (lambda: pg.RidgeNetwork(ndim=4), "ndim"),
        (lambda: pg.RidgeNetwork(0), "filters"),
        (lambda: pg.RidgeNetwork(scale=-1), "scale"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
