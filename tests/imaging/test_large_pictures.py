"""`deblur` on a picture that is large enough for a sample and an early stop, beside `solve`, which takes neither."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import skimage.data
from numpy.testing import assert_allclose
from oracles import error

import jaxpgkb as pg
from jaxpgkb.imaging import pilot
from jaxpgkb.imaging.pilot import Layout, Sample

pytestmark = pytest.mark.usefixtures("in_32_bits")
PSF = np.float32(pg.problems.disc_psf(2))
CAMERA = np.float32(skimage.data.camera()[:476, :476] / 255)


def observed(scene, seed=0):
    kernel = PSF[..., None] if scene.ndim == 3 else PSF
    b = scipy.signal.fftconvolve(scene, kernel, "valid")
    return np.float32(b + 0.01 * np.random.default_rng(seed).standard_normal(b.shape)), scene[2:-2, 2:-2]


def whole(b, solver=None, M=None, **options):
    A = pg.Convolution(PSF, b.shape, "unknown")
    sol = pg.solve(A, b, M or pg.TotalVariation(A.in_shape), solver or pg.Tikhonov(), **options)
    return sol, A.crop(sol.x)


def loss_in_db(x, reference, truth):
    return 20 * np.log10(error(x, truth) / error(reference, truth))


def mostly_blank():
    scene = np.full_like(CAMERA, 0.8)
    scene[300:380, 60:160] = CAMERA[100:180, 180:280]
    return scene


@pytest.mark.parametrize("scene", [CAMERA, mostly_blank()], ids=["camera", "mostly blank"])
def test_a_sample_and_an_early_stop_do_as_well_as_the_whole_solve(scene):
    b, truth = observed(scene)
    sol, (reference, x) = pg.deblur(b, PSF), whole(b)
    assert sol.ok and sol.curve.size < b.size / 2 and sol.steps < reference.steps / 3
    assert loss_in_db(sol.x, x, truth) < 0.3
    assert_allclose(sol.noise_std, reference.noise_std, rtol=0.03)


def test_a_given_lambda_stops_at_the_same_x_and_rtol_converges():
    b, _ = observed(CAMERA)
    sol = pg.deblur(b, PSF)
    assert error(pg.deblur(b, PSF, pg.Tikhonov(pg.Fixed(sol.lam))).x, sol.x) < 1e-5
    exact = pg.Tikhonov(pg.Fixed(sol.lam), rtol=1e-5)
    converged = pg.deblur(b, PSF, exact).x
    assert error(converged, whole(b, exact)[1]) < 1e-6 < 1e-3 < error(sol.x, converged) < 0.02


def test_a_detailed_prior_mean_is_not_sampled():
    b, truth = observed(CAMERA)
    sol = pg.deblur(b, PSF, prior_mean=np.round(20 * truth) / 20)
    assert sol.curve.size == b.size
    assert_allclose(sol.noise_std, 0.01, rtol=0.05)


def test_units_and_a_stack_do_not_change_a_large_picture():
    b, other = observed(CAMERA)[0], observed(mostly_blank())[0]
    x = pg.deblur(b, PSF).x
    assert error((pg.deblur(6e4 * b + 1e4, PSF).x - 1e4) / 6e4, x) < 1e-3
    assert_allclose(pg.deblur(np.stack([other, b], -1), PSF).x[..., 1], x, atol=1e-3)


def test_a_large_picture_has_one_answer_under_jit_vmap_and_grad_and_the_right_gradient():
    (b, truth), clean = observed(CAMERA), scipy.signal.fftconvolve(CAMERA, PSF, "valid")

    def loss(t):
        x = pg.deblur(clean + jnp.exp(t) * (b - clean), PSF, throw=False).x
        return jnp.mean((x - truth) ** 2)

    value, slope = jax.jit(jax.value_and_grad(loss))(0.0)
    below, middle, above = jax.jit(jax.vmap(loss))(jnp.array([-0.2, 0, 0.2]))
    assert_allclose([value, middle], loss(0.0), rtol=1e-3)
    assert_allclose(slope, (above - below) / 0.4, rtol=0.1)


def test_a_hole_in_a_large_picture_is_filled_and_a_hot_pixel_is_reported():
    b, truth = observed(CAMERA)
    weights = np.ones_like(b)
    weights[200:225, 200:240] = 0
    sol, (_, x) = pg.deblur(np.where(weights, b, np.nan), PSF, weights=weights), whole(b, weights=weights)
    assert sol.curve.size < b.size / 2 and loss_in_db(sol.x, x, truth) < 0.3
    assert error(sol.x[200:225, 200:240], x[200:225, 200:240]) < 0.05
    b[1, 1] = 30  # No tile reaches this corner.
    assert pg.deblur(b, PSF, throw=False).status == "outlying_data"


def test_a_learned_penalty_on_a_large_picture():
    (b, truth), M = observed(CAMERA), pg.LearnedPenalty.pretrained()
    sol = pg.deblur(b, PSF, penalty=M)
    assert sol.ok and sol.curve.size < b.size / 2
    assert loss_in_db(sol.x, whole(b, M=M)[1], truth) < 0.3


def test_a_learned_penalty_with_bounds_does_not_stop_before_its_weights_take_effect(monkeypatch):
    monkeypatch.setattr(pilot, "_SAMPLE_SIZES", [(3, 24)])  # A small picture is then sampled as a large one is.
    (b, truth), M = observed(CAMERA[60:284, 120:344]), pg.LearnedPenalty.pretrained()
    sol = pg.deblur(b, PSF, penalty=M, bounds=(0, 1))
    assert sol.ok and sol.engine == "split" and sol.curve.size < b.size / 2
    assert loss_in_db(sol.x, whole(b, M=M, bounds=(0, 1))[1], truth) < 0.1


def test_a_learned_penalty_fills_a_hole_in_a_large_picture():
    (b, _), M = observed(CAMERA), pg.LearnedPenalty.pretrained()
    weights, hole = np.ones_like(b), np.s_[200:225, 200:240]
    weights[hole] = 0
    sol, (_, x) = pg.deblur(b * weights, PSF, penalty=M, weights=weights), whole(b, M=M, weights=weights)
    assert sol.curve.size < b.size / 2 and error(sol.x[hole], x[hole]) < 0.05


def test_a_ridge_network_on_a_large_picture_beats_total_variation():
    b, truth = observed(CAMERA)
    sol = pg.deblur(b, PSF, penalty=pg.RidgeNetwork.pretrained())
    assert sol.ok and sol.curve.size < b.size
    assert loss_in_db(sol.x, pg.deblur(b, PSF).x, truth) < -0.2


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_misses_none_of_the_detail_and_takes_tiles_with_data(seed):
    rng, layout = np.random.default_rng(seed), Layout.of((900, 1000), (5, 5))
    contrast = np.kron(rng.lognormal(size=(9, 10)), np.ones((100, 100)))
    image, seen = np.float32(contrast * rng.standard_normal(contrast.shape)), np.ones(contrast.shape, bool)
    seen[:, : rng.integers(100, 600)] = False
    sample = jax.jit(Sample.of)(layout, np.where(seen, image, np.nan), seen)
    counted = np.asarray(layout.near_cores(0) & sample.take(seen))
    assert counted.sum() > 0.7 * (layout.across * layout.core) ** 2
    assert 0.95 < contrast[sample.rows, sample.columns][counted].mean() / contrast[seen].mean() < 1.5
