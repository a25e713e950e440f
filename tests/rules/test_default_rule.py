"""The default rule's lambda, against a dense root of the slope that the manual defines."""

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose
from oracles import default_lambda, difference

import jaxpgkb as pg

N = 100
BLUR, PENALTY = pg.Convolution(pg.problems.gaussian_psf(1.5, 5).sum(0), N, "reflect"), pg.GradientPenalty(N)
A, M = np.asarray(BLUR.to_dense()), difference(N).T @ difference(N)


def data(seed, width):
    """A blurred random walk, with noise that is smoothed over this `width`."""
    rng = np.random.default_rng(seed)
    return A @ np.cumsum(rng.standard_normal(N)) + 0.3 * scipy.ndimage.gaussian_filter1d(rng.standard_normal(N), width)


# In the last the modified rule decides. Such noise often gives a second root, for which the oracle has no ranking.
DATA = [*(data(seed, width) for seed in range(3) for width in (0.01, 0.6)), data(0, 1.0)]


@pytest.fixture(scope="module")
def expected():
    lams, deciders = zip(*(default_lambda(A, b, M) for b in DATA), strict=True)
    assert set(deciders) == {"textbook", "prior", "modified"}
    return lams


@pytest.mark.parametrize(("engine", "inner"), [("transform", None), ("dense", pg.Direct()), ("pgkb", pg.CG())])
def test_the_default_lambda(engine, inner, expected):
    found = [pg.solve(BLUR, b, PENALTY, pg.Tikhonov(inner=inner), throw=False) for b in DATA]
    assert {sol.engine for sol in found} == {engine}
    assert_allclose([sol.lam for sol in found], expected, rtol=1e-4)
