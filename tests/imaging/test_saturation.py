"""Clipped highlights: how they are found, and how they are fitted."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose
from oracles import difference, error

import jaxpgkb as pg
from jaxpgkb.imaging.saturation import ceiling


def test_clipped_data_are_one_sided():
    rng, psf, L = np.random.default_rng(0), np.array([1.0, 2, 3, 2, 1]) / 9, difference(44)
    A, x = scipy.linalg.convolution_matrix(psf, 44, "valid"), np.sin(np.arange(44) / 4) + 5 * (np.arange(44) == 20)
    b = np.minimum(A @ x + 0.05 * rng.standard_normal(40), 0.9)

    def residuals(x):
        return np.r_[np.where(b == 0.9, np.minimum(A @ x - b, 0), A @ x - b), 0.1 * L @ x]

    def restore(b):
        return pg.deblur(b, psf, pg.Tikhonov(pg.Fixed(0.01)), penalty=pg.GradientPenalty, saturation=0.9).x

    assert_allclose(restore(b), scipy.optimize.least_squares(residuals, x, xtol=1e-14, ftol=1e-14).x[2:-2], atol=1e-5)
    h = 1e-6 * rng.standard_normal(40) * (b < 0.9)
    assert_allclose(jax.jvp(restore, (b,), (h,))[1], (restore(b + h) - restore(b - h)) / 2, atol=1e-9)
    for options in ({"saturation": "high"}, {"saturation": 1, "solver": pg.SPR()}):
        with pytest.raises(ValueError, match="saturation"):
            pg.deblur(b, psf, **options)


def test_a_ceiling_is_found_only_where_data_pile_up():
    rng = np.random.default_rng(0)
    noise = 200 + 20 * rng.standard_normal((40, 40))
    stack = np.stack([noise, np.rint(noise), rng.poisson(2, (40, 40)), np.minimum(noise, 190), np.minimum(noise, 235)])
    assert_allclose(ceiling(stack, (1, 2), np)[0].ravel(), [*4 * [np.inf], 235])


@pytest.mark.parametrize("traced", [False, True])
def test_two_lamps(traced):
    scene, psf, far = (
        150 * np.array(pg.problems.photograph(70)),
        np.asarray(pg.problems.disc_psf(3)),
        np.ones((64, 64), bool),
    )
    for i, j in [(20, 20), (45, 50)]:
        scene[i : i + 2, j : j + 2], far[i - 9 : i + 5, j - 9 : j + 5] = 8000, False
    whole = np.float32(
        np.rint(scipy.signal.convolve(scene, psf, "valid") + np.random.default_rng(0).standard_normal((64, 64)))
    )

    def restored(b, **options):
        x = (jax.jit if traced else lambda f: f)(lambda b: pg.deblur(b, np.float32(psf), throw=False, **options).x)(b)
        return error(x[far], scene[3:-3, 3:-3][far])

    assert restored(np.minimum(whole, 255)) < 1.3 * restored(whole)
    assert traced or restored(np.minimum(whole, 255), saturation=None) > 1.5 * restored(whole)
