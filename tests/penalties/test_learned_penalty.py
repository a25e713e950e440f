"""`LearnedPenalty`: its invariances, its precision, and the pretrained one beside total variation."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose
from oracles import error

import jaxpgkb as pg


def test_a_learned_penalty_is_semidefinite_and_free_of_units():
    image = pg.problems.photograph(8)
    dense = eqx.filter_jit(lambda model, image: model(image).to_dense())
    model = jax.tree.map(lambda w: 3 * w, pg.LearnedPenalty(key=jax.random.key(1)))
    assert np.linalg.eigvalsh(dense(model, image)).min() > -1e-9
    assert_allclose(dense(model, 1e6 * image + 5), dense(model, image), atol=1e-8)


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


def test_the_learned_penalty_asks_for_full_precision():
    program = jax.make_jaxpr(lambda image: pg.LearnedPenalty(channels=3)(image).weights)(np.ones((8, 8, 3)))
    assert "conv_general_dilated" in str(program) and "precision=None" not in str(program)
