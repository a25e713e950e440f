"""Sums and multiples of penalties, their values and Hessians, and a user's own `Term`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from edge_problems import DISC, blocks, descended, point_solver_for, variation
from numpy.testing import assert_allclose
from oracles import blur, error, finite_difference, minimum, tikhonov

import jaxpgkb as pg
from jaxpgkb.minimisers.admm import ADMM

A, b, M = blur()
FIXED = pg.Tikhonov(pg.Fixed(0.01))


class Steps(pg.Term):
    bias: float = 0.0

    def features(self, x):
        return jnp.diff(x)[None] + self.bias

    def weight(self, size):
        return 1 / jnp.sqrt(size**2 + 1e-4)


def absolute(v, beta):
    return 2 * jnp.sum(jnp.sqrt(jnp.abs(v) ** 2 + beta**2))


def test_values():
    g, edges = np.r_[np.diff(b), 0], pg.TotalVariation(32, 0.01)
    expected = [
        (edges, absolute(g, 0.01)),
        (pg.PeronaMalik(32, 0.1), 0.01 * np.sum(np.log1p((g / 0.1) ** 2))),
        (pg.Sparsity(32, A, 0.2), absolute(A @ b, 0.2)),
        (Steps((32,)), absolute(np.diff(b), 0.01) - 31 * 0.02),
        (pg.GradientPenalty(32), b @ M @ b),
        (pg.gram(jnp.diff), b @ M @ b),
        (pg.Denoiser(jnp.tanh), b @ (b - np.tanh(b))),
        (sum([np.float64(2) * edges / 4, pg.Regularizer(jnp.sum)]), absolute(g, 0.01) / 2 + b.sum()),
        (pg.Identity(32) + (M + edges), b @ b + b @ M @ b + absolute(g, 0.01)),
    ]
    for penalty, value in expected:
        assert_allclose(penalty.value(b), value, 1e-6)
    assert error(jax.grad(Steps((32,)).value)(b), 2 * Steps((32,)).linearize(b) @ b) < 1e-5


def test_what_cannot_be_added_or_scaled():
    edges = pg.TotalVariation(32)
    for call, message in [
        (lambda: -1 * edges, "at least 0"),
        (lambda: edges + 1, "constant"),
        (lambda: edges + pg.Penalties(edges), "Penalties cannot be added"),
        (lambda: pg.solve(A, b, edges + pg.Sparsity(31)), "shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_sum_of_terms_and_its_gradient():
    def objective(x, c):
        return np.float64(0.01) * (variation(x, 0.02) + c * absolute(x, 0.1) + 3 * x @ x) + jnp.sum((A @ x - b) ** 2)

    def solve(c):
        penalty = pg.TotalVariation(32, 0.02) + c * pg.Sparsity(32, beta=0.1) + 3 * pg.Identity(32)
        return pg.solve(A, b, penalty, FIXED, throw=False)

    def exact(c):
        return minimum(lambda x: objective(x, c[0]), b)

    both = jax.jit(jax.value_and_grad(lambda c: ((sol := solve(c)).x[5], sol), has_aux=True))
    for c in (0.0, 0.5):
        (_, sol), slope = both(c)
        assert sol.ok and error(sol.x, exact([c])) < 1e-6
        assert_allclose(sol.criterion, objective(sol.x, c))
    assert error(slope, finite_difference(lambda c: exact(c)[5], np.array([0.5]))) < 1e-4
    assert both(-0.5)[0][1].status == "nonfinite_m"


def test_each_term_of_a_large_sum_is_split():
    blurring, W = pg.Convolution(DISC, (48, 48), "periodic"), pg.Wavelet((48, 48))
    data = blurring @ blocks((48, 48)) + 0.01 * np.random.default_rng(0).standard_normal((48, 48))
    penalty = pg.TotalVariation((48, 48), 0.01) + 0.5 * pg.Sparsity((48, 48), W, 0.01)
    minimiser = point_solver_for(blurring, data, penalty).descent.minimiser
    assert isinstance(minimiser, ADMM) and len(minimiser.grams) == 2
    sol = pg.solve(blurring, data, penalty)

    def objective(x):
        return jnp.sum((blurring @ x - data) ** 2) + sol.lam * (variation(x, 0.01) + absolute(W @ x, 0.01) / 2)

    assert error(sol.x, descended(objective, np.asarray(data))) < 3e-3


def test_a_sum_with_a_regularizer_on_complex_data():
    data = b * np.exp(0.1j * np.arange(32))
    penalty = pg.Sparsity(32, beta=0.1) + pg.Regularizer(lambda x: absolute(jnp.diff(x), 0.05)) + M

    def objective(v):
        x = v[:32] + 1j * v[32:]
        squares = (jnp.diff(x) * jnp.diff(x).conj()).real
        smooth = jnp.sum(2 * jnp.sqrt((x * x.conj()).real + 0.01)) + jnp.sum(2 * jnp.sqrt(squares + 0.05**2) + squares)
        return jnp.vdot(A @ x - data, A @ x - data).real + 0.01 * smooth

    v = minimum(objective, np.r_[data.real, data.imag])
    assert error(pg.solve(A, data, penalty, FIXED).x, v[:32] + 1j * v[32:]) < 1e-4


def test_penalties_takes_any_number_of_terms_or_a_regularizer():
    truth = np.where(np.abs(np.arange(60) - 20) < 6, 1.0, 0)
    data, edges = truth + 0.1 * np.random.default_rng(0).standard_normal(60), pg.TotalVariation(60)
    errors = []
    for second in pg.Sparsity(60), pg.Sparsity(60, beta=0.01), pg.Regularizer(lambda x: absolute(x, 0.01)):
        sol = pg.solve(pg.Identity(60), data, pg.Penalties(edges, second), throw=False)
        summed = sol.lam[0] * edges + sol.lam[1] * second
        assert not sol.status.failed
        assert error(pg.solve(pg.Identity(60), data, summed, pg.Tikhonov(pg.Fixed(1))).x, sol.x) < 1e-3
        errors.append(error(sol.x, truth))
    assert errors[0] < error(pg.solve(pg.Identity(60), data, edges).x, truth)
    assert errors[2] < 1.1 * errors[1]  # These two are one penalty, written in two ways.


def test_a_term_may_close_over_its_parameters():
    def solve(t):
        class Scaled(pg.Term):
            def features(self, x):
                return (t * jnp.diff(x))[None]

            def weight(self, size):
                return t + 0 * size

        return pg.solve(A, b, Scaled((32,)), FIXED).x[3]

    expected = finite_difference(lambda t: tikhonov(A, b, M, 0.01 * t[0] ** 3)[3], np.array([2.0]))
    assert error(jax.grad(solve)(2.0), expected) < 1e-5


class Layered(pg.Term):
    layer: object

    def features(self, x):
        return self.layer(x[None])

    def weight(self, size):
        return 1 / (1 + size)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda: Steps((32,), 0.2),
        lambda: Layered((32,), eqx.nn.Conv1d(1, 2, 3, key=jax.random.key(0))),
        lambda: Layered((32,), jnp.abs),
        lambda: pg.Sparsity(32, lambda x: x + 1e-6),
        lambda: pg.gram(lambda x: jnp.diff(x) + 0.2),
        lambda: lambda x: x - jnp.tanh(x),
    ],
    ids=["bias", "layer", "abs", "transform", "gram", "denoiser"],
)
def test_what_is_not_linear_is_refused(penalty):
    with pytest.raises((TypeError, pg.SolveError), match=r"not linear.*Regularizer.*Denoiser"):
        pg.solve(A, b, penalty(), FIXED)


def test_gram_of_a_function_takes_its_shape_from_a():
    assert error(pg.solve(A, b, pg.gram(jnp.diff), FIXED).x, tikhonov(A, b, M, 0.01)) < 1e-7


def test_blank_taps_may_overhang_the_edge():
    filters = np.zeros((2, 3, 3))
    filters[:, 1, 1], filters[0, 1, 2], filters[1, 2, 1] = -1, 1, 1
    assert_allclose(pg.FilterPenalty(filters, (5, 6)).to_dense(), pg.GradientPenalty((5, 6)).to_dense(), atol=1e-12)
    assert not pg.FilterPenalty(filters, (5, 6), overhang=False).to_dense()[0].any()


def test_a_terms_hessian_is_that_of_its_penalty():
    x, v = np.random.default_rng(0).standard_normal((2, 6))

    @jax.grad
    def gradient(x):
        return jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.3**2))

    expected = finite_difference(lambda t: gradient(x + t[0] * v), np.zeros(1))[:, 0]
    assert_allclose(pg.TotalVariation(6, 0.3).hessian(x) @ v, expected, rtol=1e-7)
