"""`clean_psf`, on stars as they are measured and on kernels that need no cleaning."""

import warnings

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from oracles import error

import jaxpgkb as pg

ROWS, COLUMNS = np.mgrid[-12:13, -12:13]


def star(width=1.5, shift=(0, 0), tails=False):
    """With a peak of 1."""
    squares = ((ROWS - shift[0]) ** 2 + (COLUMNS - shift[1]) ** 2) / width**2
    return (1 + squares / 6) ** -3.5 if tails else np.exp(-squares / 2)


def cleaned(picture):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return np.asarray(pg.clean_psf(picture)), bool(caught)


def test_under_a_tenth_of_the_light_is_misplaced_or_it_warns():
    rng, silent = np.random.default_rng(0), 0
    for _ in range(400):
        width, tails, shift = rng.uniform(0.6, 3), rng.random() < 0.5, rng.integers(-5, 6, 2)
        sky, noise = (10 ** rng.uniform(*span) * (rng.random() < 0.85) for span in ((-2, 1.5), (-4.5, -0.5)))
        tilt = rng.uniform(-0.05, 0.05, 2) / 25 * (sky > 0)
        picture = star(width, shift, tails) + sky + tilt[0] * ROWS + tilt[1] * COLUMNS
        psf, warned = cleaned(10 ** rng.uniform(-3, 5) * (picture + noise * rng.standard_normal((25, 25))))
        truth = star(width, tails=tails)
        if not (sky or noise):  # a kernel that was made, and is left within a pixel of where it was put
            truth = star(width, np.array(np.unravel_index(psf.argmax(), psf.shape)) - 12, tails)
        assert warned or np.abs(psf - truth / truth.sum()).sum() / 2 < 0.1
        silent += not warned
    assert silent > 200


FAULTY = {
    "a sky of 11 peaks": lambda e: star() + 11 + 0.01 * e,
    "a tilt of 2%": lambda e: star() + 0.1 + 0.02 * ROWS / 25 + 0.002 * e,
    "7 deviations": lambda e: star() + 3 + e / 7,
    "a cosmic ray": lambda e: star() + 1 + 0.005 * e + 20 * ((ROWS == 7) & (COLUMNS == -6)),
    "a cosmic ray on its flank": lambda e: star() + 1 + 0.005 * e + 20 * ((ROWS == 3) & (COLUMNS == -3)),
}


@pytest.mark.parametrize("name", FAULTY)
def test_a_measured_star_restores_a_picture_about_as_the_true_one_does(name):
    rng, scene = np.random.default_rng(0), np.asarray(pg.problems.photograph(88))
    b = scipy.signal.convolve(scene, star() / star().sum(), "valid") + 0.01 * rng.standard_normal((64, 64))
    found, true = (
        pg.deblur(b, k, throw=False).x for k in (cleaned(FAULTY[name](rng.standard_normal((25, 25))))[0], star())
    )
    assert error(found, scene[12:-12, 12:-12]) < 1.3 * error(true, scene[12:-12, 12:-12])


FADING, SWING = np.linspace(1, 0.3, 15), 1 / np.sqrt(1 - np.linspace(-0.97, 0.97, 15) ** 2)
MADE = [FADING[None], np.diag(FADING), np.pad(FADING[None], [(7, 7), (0, 0)]), SWING[None], np.diag(SWING), SWING]
MADE += [star(width)[5:-5, 5:-5] for width in (0.4, 1, 2, 3, 5, 7, 10, 30)] + [star(2, tails=True)]


@pytest.mark.parametrize("psf", MADE)
def test_a_centred_kernel_with_no_noise_or_sky_is_only_scaled(psf):
    found, warned = cleaned(psf)
    assert_allclose(found, psf / psf.sum(), atol=1e-12)
    assert not warned


@pytest.mark.parametrize("psf", [star(), star(3)[8:-8, 8:-8], star(1, (1, 0))[1:, 1:]])
def test_fft_order_is_undone(psf):
    assert_allclose(cleaned(np.fft.ifftshift(psf))[0], psf / psf.sum(), atol=1e-9)
