"""One problem has one answer however it is written, in float32 and at the default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import error
from scenes import BLOB, BLUR_OF_BLOB, BLURRED_BLOB

import jaxpgkb as pg
from experiments.spellings import SPELLINGS, Case, compare

pytestmark = pytest.mark.usefixtures("in_32_bits")
VARIATION, COUNTS = pg.TotalVariation(BLOB.shape), {"noise": pg.Poisson(), "bounds": (0, None)}


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


PART_OF_THE_SWEEP = [
    Case("A as a function", "total variation", "Gaussian", "tomography", (20, 25), 1),
    Case("1.0 * A", "quadratic", "Gaussian", "reflecting blur", (20, 26), 2),
    Case("a mask inside A", "quadratic", "Poisson", "identity", (20, 26), 3),
    Case("whitening by hand", "quadratic", "Gaussian", "MRI", (20, 26), 4),
    Case("a phase", "quadratic", "Gaussian", "reflecting blur", (45, 46), 5),
    Case("the transposed image", "Denoiser", "Gaussian", "identity", (20, 26), 6),
    Case("an offset", "Regularizer", "Outliers", "unknown boundary", (33, 37), 7),
    Case("units for one leaf", "total variation", "Gaussian", "reflecting blur", (20, 26), 8),
    Case("weights of 1", "quadratic", "Gaussian", "signal", (20, 26), 9),
    Case("a Term's value", "wavelets", "Gaussian", "identity", (20, 26), 10),
    Case("equal weights on the penalty", "total variation", "Gaussian", "spokes", (33, 37), 11),
]
assert [case.spelling for case in PART_OF_THE_SWEEP] == list(SPELLINGS)


@pytest.mark.parametrize("case", PART_OF_THE_SWEEP, ids=lambda case: case.spelling)
def test_two_spellings(case):
    outcome = compare(case)
    assert outcome.statuses == ("success", "success") and outcome.disagreement < 0.05 and max(outcome.errors) < 0.7


def test_a_mask_inside_a_function_whatever_lies_under_it():
    mask, b = noise(BLOB.shape, 1) > 0, BLOB + 0.05 * noise(BLOB.shape)
    expected, A = (
        pg.solve(pg.Identity(BLOB.shape), b, VARIATION, weights=mask),
        pg.as_operator(lambda x: mask * x, b.shape),
    )
    for fill in (0, 1, b):
        sol = pg.solve(A, np.where(mask, b, fill), VARIATION)
        assert_allclose([sol.noise_std, error(sol.x, BLOB)], [expected.noise_std, error(expected.x, BLOB)], 0.02)


def test_an_empty_row_that_holds_noise_is_a_datum():
    A, b = np.float32(np.r_[np.eye(20), np.zeros((100, 20))]), 0.1 * noise(120) + (np.arange(120) < 20)
    sol = pg.solve(A, b)
    assert_allclose(sol.noise_std, np.linalg.norm(A @ sol.x - b) / np.sqrt(120 - sol.dof), 1e-4)


def test_a_scan_as_a_function_and_with_its_coils_whitened():
    rows, columns = np.indices(BLOB.shape) / 32
    coils = np.complex64([np.exp(-((rows - i) ** 2) - (columns - j) ** 2 + 1j * i * rows) for i, j in np.ndindex(2, 2)])
    mask = (noise((32, 1), 1) > 0.4) | (np.abs(np.arange(32) - 16) < 3)[:, None]
    A, mixing = pg.Sense(coils, mask), np.float32(np.eye(4) + 0.5 * np.tri(4, k=-1))
    b = mask * (A @ BLOB + 0.05 * np.tensordot(mixing, noise(coils.shape) + 1j * noise(coils.shape, 2), 1))

    def whiten(y):
        return jnp.tensordot(np.linalg.inv(mixing), y, 1)

    by_hand = pg.Sense(whiten(coils), mask)
    expected = error(pg.solve(by_hand, whiten(b), VARIATION).x, BLOB)
    assert_allclose(error(pg.solve(A, b, VARIATION, whiten=whiten).x, BLOB), expected, 0.02)
    assert_allclose(error(pg.solve(lambda x: by_hand @ x, whiten(b), VARIATION).x, BLOB), expected, 0.02)
    assert expected < 0.15


def test_tomography_as_a_function_allows_for_the_error_of_its_grid():
    p = pg.problems.tomography(44, 36, 0.003)
    assert p.error(pg.solve(lambda x: p.A @ x, p.b, pg.TotalVariation(p.A.in_shape)).x) < 0.17


def test_wavelets_at_any_offset_and_any_length():
    ends = {}
    for n in (256, 250):
        truth, M = np.float32(0.5 + 0.4 * np.cos(2 * np.pi * np.arange(n) / n)), pg.Sparsity(n, pg.Wavelet(n))
        draws = truth + 0.08 * noise((4, n))
        errors = np.array([pg.solve(pg.Identity(n), draws + offset, M).x - offset - truth for offset in (0, 3, 1000)])
        assert_allclose(errors.std((1, 2)), errors[0].std(), 0.02)
        assert errors.std() < 0.045
        ends[n] = np.sqrt(np.mean(errors[..., -4:] ** 2))
    assert ends[250] < 1.5 * ends[256]


class Steps(pg.Term):
    """It does not say that it ignores a constant."""

    taps: jnp.ndarray

    def features(self, x):
        return (self.taps[0] * x[1:] + self.taps[1] * x[:-1])[None]

    def weight(self, size):
        return 1 / jnp.hypot(size, 0.05)


def test_the_derivative_of_a_term_that_only_happens_to_ignore_the_offset():
    jax.config.update("jax_enable_x64", True)
    b = 3 + np.sin(np.arange(30) / 4) + 0.1 * np.float64(noise(30))

    def restore(tap):
        return pg.solve(pg.Identity(30), b, Steps((30,), jnp.stack([tap, -1.0])), pg.Tikhonov(pg.Fixed(0.1))).x

    assert error(jax.jvp(restore, (1.0,), (1.0,))[1], (restore(1 + 1e-6) - restore(1 - 1e-6)) / 2e-6) < 1e-4


def test_a_regularizer_with_an_offset_and_a_hole():
    weights, b = np.float32(np.pad(np.zeros((14, 14)), 9, constant_values=1)), BLURRED_BLOB + 0.02 * noise(BLOB.shape)
    M = pg.Regularizer(pg.TotalVariation(BLOB.shape, 0.01).value)
    original, raised = (error(pg.solve(BLUR_OF_BLOB, b + h, M, weights=weights).x - h, BLOB) for h in (0, 300))
    assert original < 0.45 and abs(raised / original - 1) < 0.02


def test_leaves_in_different_units():
    truth, R = np.float32((np.arange(100) > 30) - 0.6 * (np.arange(100) > 70)), pg.TotalVariation(100, 0.003).value
    blur = pg.Convolution(np.float32([1, 4, 6, 4, 1]) / 16, 100, "reflect")
    b = blur @ truth + 0.01 * noise(100)

    def errors(x_unit, b_unit):
        A = pg.as_operator(lambda x: {"a": blur @ x["a"], "b": blur @ x["b"] * (b_unit / x_unit)}, {"a": 100, "b": 100})
        M = {"a": pg.Regularizer(R), "b": pg.Regularizer(lambda x: b_unit**2 * R(x / x_unit))}
        x = pg.solve(A, {"a": b, "b": b_unit * b}, M).x
        return error(x["a"], truth), error(x["b"] / x_unit, truth)

    expected = errors(*jnp.ones(2))
    for units in ([100.0, 1.0], [0.01, 1.0], [100.0, 100.0]):
        assert_allclose(errors(*jnp.array(units)), expected, 0.1)


def test_few_counts_under_a_regular_mask():
    level, (rows, columns) = 0.5 / BLURRED_BLOB.mean(), np.indices(BLOB.shape) % 2
    b = np.float32(np.random.default_rng(0).poisson(level * BLURRED_BLOB))
    for mask in (rows, columns, rows ^ columns, rows & columns):
        assert error(pg.solve(BLUR_OF_BLOB, b, VARIATION, weights=np.float32(mask), **COUNTS).x, level * BLOB) < 0.6


def test_a_flat_field_of_counts_with_weights_of_one():
    """The path of this draw runs down to its end before it turns back to the largest lambda."""
    b = np.float32(np.random.default_rng(3).poisson(2, BLOB.shape))
    for weights in (None, np.ones(BLOB.shape, np.float32)):
        assert np.abs(pg.solve(BLUR_OF_BLOB, b, VARIATION, weights=weights, throw=False, **COUNTS).x - 2).max() < 0.6


def test_few_counts_with_a_regularizer():
    level = 0.1 / BLURRED_BLOB.mean()
    b = np.float32(np.random.default_rng(0).poisson(level * BLURRED_BLOB, (3, *BLOB.shape)))
    assert all(
        error(x, level * BLOB) < 0.7 for x in pg.solve(BLUR_OF_BLOB, b, pg.Regularizer(VARIATION.value), **COUNTS).x
    )


def test_outliers_in_complex_data_are_measured_by_their_modulus():
    """Real data that are cast to complex have a part with no noise, which must not shrink the scale."""
    b = BLOB + 0.05 * noise(BLOB.shape) + 3 * (noise(BLOB.shape, 1) > 2)
    A, phase = pg.Identity(BLOB.shape), np.complex64(np.exp(0.9j))
    original, turned = (pg.solve(A, np.complex64(c * b), VARIATION, noise=pg.Outliers()) for c in (1, phase))
    assert error(turned.x, phase * original.x) < 0.02 and error(original.x, BLOB) < 0.1
    with pytest.raises(ValueError, match="real data"):
        pg.solve(A, phase * b, VARIATION, noise=pg.Outliers("above"))


def test_outliers_leave_no_spikes_that_a_denoiser_would_keep():
    outcome = compare(Case("the transposed image", "Denoiser", "Outliers", "reflecting blur", (20, 26), 1088))
    assert outcome.statuses == ("success", "success") and outcome.disagreement < 0.05 and max(outcome.errors) < 0.5
