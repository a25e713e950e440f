"""Kernels that are measured from a star, or estimated from the blurred picture."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose
from oracles import error

import jaxpgkb as pg


def gaussian(shape, width, shift=0):
    squares = sum((i - n // 2 - shift) ** 2 for i, n in zip(np.indices(shape), shape, strict=True))
    return np.exp(-squares / (2 * width**2))


CLEAN = [np.ones((9, 9)), np.ones((1, 11)), np.eye(8), np.array([1.0, 2, 1]), gaussian((9, 9), 2), gaussian((7, 7), 1)]
CLEAN += [gaussian((13,), 2), gaussian((8, 9, 9), 1.5), np.asarray(pg.problems.disc_psf(4)), np.tri(9) ** 2]
CLEAN += [np.random.default_rng(0).random((9, 9)), (1 - np.log(gaussian((25, 25), 2))) ** -2.5]


@pytest.mark.parametrize("psf", CLEAN)
def test_a_clean_kernel_is_only_scaled(psf):
    assert_allclose(pg.clean_psf(psf), psf / psf.sum(), atol=1e-12)


def test_a_star_on_its_sky():
    truth, rng = gaussian((25, 25), 1.5) / gaussian((25, 25), 1.5).sum(), np.random.default_rng(0)
    star = 3000 * gaussian((25, 25), 1.5, 3) + 100
    noisy = rng.poisson(star + 500 * gaussian((25, 25), 0.7, -8)).astype(float)  # and a second star
    found = jax.jit(jax.vmap(pg.clean_psf))(np.stack([star, noisy, np.fft.ifftshift(truth)]))
    assert np.all([error(k, truth) for k in found] < np.array([1e-6, 0.05, 1e-6]))
    assert_allclose(pg.clean_psf(found[1]), found[1])
    h, peak = 1e-4 * rng.standard_normal((25, 25)), lambda picture: pg.clean_psf(picture)[12, 12]
    noisy += rng.random((25, 25))  # a median has no derivative at a tie
    assert_allclose(jnp.vdot(jax.grad(peak)(noisy), h), (peak(noisy + h) - peak(noisy - h)) / 2, rtol=1e-4)
    with pytest.raises(ValueError, match="bright on a dark"):
        pg.clean_psf(np.zeros((9, 9)))
    with pytest.raises(pg.SolveWarning, match="FFT order"):  # the tests turn warnings into errors
        pg.deblur(star, np.fft.ifftshift(truth))


def test_a_shake_is_found_and_a_sharp_picture_gives_a_point():
    scene, shake = np.asarray(pg.problems.photograph(134)), np.zeros((7, 7))
    shake[[0, 1, 2, 3, 4, 5, 6, 6, 6, 5], [0, 0, 1, 1, 2, 3, 4, 5, 6, 6]] = 0.1
    b = scipy.signal.convolve(scene, shake, "valid") + 0.003 * np.random.default_rng(0).standard_normal((128, 128))
    psf = pg.estimate_psf(b, 10)
    overlaps = [scipy.signal.correlate(psf, k).max() for k in (shake, shake[::-1, ::-1])]
    assert psf.shape == (9, 9) and overlaps[0] > 0.8 * np.linalg.norm(psf) * np.linalg.norm(shake) > overlaps[1]
    assert_allclose(pg.estimate_psf(1e-9 * b + 1e-8, 10), psf, atol=0.01)
    for sharp in (scene[3:-3, 3:-3], np.ones((128, 128))):
        with pytest.warns(pg.SolveWarning, match="better than a point"):
            assert pg.estimate_psf(sharp, 10)[4, 4] == 1
    with pytest.raises(ValueError, match="a third"):
        pg.estimate_psf(b, 50)
