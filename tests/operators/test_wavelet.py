"""`Wavelet`, against PyWavelets, and the wavelets that it refuses."""

import jax
import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

import jaxpgkb as pg


@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [((64,), "db4", None), ((32, 48), "db2", 3), ((8, 4, 12), "haar", 2), ((24,), "db3", 2), ((37, 18), "sym4", None)],
)
def test_wavelets_are_those_of_pywavelets(shape, name, levels):
    W, rng = pg.Wavelet(shape, name, levels), np.random.default_rng(0)
    x, y = rng.standard_normal(shape) + 1j * rng.standard_normal(shape), rng.standard_normal(W.out_shape)
    padded = np.pad(x, [(0, m - n) for m, n in zip(W.out_shape, shape, strict=True)])
    Wx, back, Wy = jax.jit(lambda x, y: (W @ x, W.H @ (W @ x), W.H @ y))(x, y)
    assert_allclose(Wx, pywt.coeffs_to_array(pywt.wavedecn(padded, name, "periodization", W.levels))[0], atol=1e-10)
    assert_allclose(back, x, atol=1e-10)
    assert_allclose(np.vdot(y, Wx), np.vdot(Wy, x))


def test_wavelets_that_are_refused():
    for arguments in [(8, "bior2.2"), (8, "db"), (8, "haar", 4), ((2, 2, 2, 2),)]:
        with pytest.raises(ValueError, match=r"orthogonal|halved|dimensions"):
            pg.Wavelet(*arguments)
