"""Pytrees for x and b, against the same problem as one matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from oracles import blur, bounded, difference, error, minimum, tikhonov

import jaxpgkb as pg

A, b, M = blur(12)
SHAPES, FIXED = {"sky": (12,), "stars": (3, 4)}, pg.Tikhonov(pg.Fixed(0.1))
MIX = pg.as_operator(lambda x: A @ (x["sky"] + x["stars"].ravel()), SHAPES)
PAIR = pg.as_operator(lambda x: {"both": MIX @ x, "dark": 2 * x["stars"][0]}, SHAPES)
DENSE, BLOCKS = np.block([[A, A], [np.zeros((4, 12)), 2 * np.eye(4, 12)]]), scipy.linalg.block_diag(M, np.eye(12))
PENALTY, DATA = {"sky": pg.GradientPenalty(12), "stars": None}, {"both": b, "dark": np.arange(4.0) / 10}


def flat(tree):
    return np.concatenate(jax.tree.leaves(tree), None)


def test_operators_keep_their_trees():
    x = {"sky": b, "stars": np.ones((3, 4))}
    assert_allclose(flat(PAIR @ x), DENSE @ flat(x))
    for op, matrix in [(PAIR.T @ (2 * PAIR), 2 * DENSE.T @ DENSE), (pg.Identity(24) + pg.gram(PAIR), None)]:
        assert (op @ x)["stars"].shape == (3, 4)
        assert_allclose(flat(op @ x), (np.eye(24) + DENSE.T @ DENSE if matrix is None else matrix) @ flat(x))
    assert_allclose(pg.gram(PAIR).value(x), np.sum((DENSE @ flat(x)) ** 2))
    structs = (jax.ShapeDtypeStruct((), float), [jax.ShapeDtypeStruct((2,), float)])
    assert_allclose(pg.as_operator(lambda x: x[0] - x[1][0], structs).to_dense(), [[1, -1, 0], [1, 0, -1]])


def test_every_argument_may_be_a_tree():
    options = {
        "weights": {"both": 1 + np.arange(12) % 2, "dark": 0.5},
        "prior_mean": {"sky": b / 2, "stars": 0},
        "x0": {"sky": b, "stars": np.ones((3, 4))},
        "bounds": ({"sky": None, "stars": 0}, 0.8),
    }
    sol = pg.solve(PAIR, DATA, PENALTY, pg.Tikhonov(pg.Fixed(0.1), keep_iterates=True), **options)
    w, centre = np.r_[1 + np.arange(12) % 2, 4 * [0.5]], np.r_[b / 2, np.zeros(12)]
    L, lower = scipy.linalg.block_diag(difference(12), np.eye(12)), np.repeat([-np.inf, 0], 12)
    expected = bounded(w[:, None] * DENSE, w * (flat(DATA) - DENSE @ centre), L, 0.1, lower - centre, 0.8 - centre)
    assert error(flat(sol.x), expected + centre) < 1e-6 and "stars" in repr(sol)
    assert "'stars': 2" in repr(jax.tree.map(jnp.ndim, sol))
    assert sol.x["stars"].shape == sol.history.x["stars"].shape[1:] == (3, 4)
    again = options | {"x0": sol, "bounds": {"sky": (None, 0.8), "stars": (0, 0.8)}}
    assert error(flat(pg.solve(PAIR, DATA, PENALTY, FIXED, **again).x), flat(sol.x)) < 1e-6


def test_a_stack_and_its_error_bars():
    stack = jax.tree.map(lambda v: np.stack([v, -v]), DATA)
    post = pg.posterior(PAIR, stack, PENALTY, FIXED, noise_std=1.0)
    x, covariance = tikhonov(DENSE, flat(DATA), BLOCKS, 0.1), np.linalg.inv(DENSE.T @ DENSE + 0.1 * BLOCKS)
    assert_allclose(post.solution.x["stars"], np.stack([x[12:], -x[12:]]).reshape(2, 3, 4), atol=1e-8)
    assert_allclose(post.std["sky"][1], np.sqrt(np.diag(covariance)[:12]), 1e-6)
    assert (
        post.sample(jax.random.key(0), 5)["stars"].shape == (5, 2, 3, 4) and post.interval()[0].keys() == SHAPES.keys()
    )


@pytest.mark.parametrize("form", ["leaves", "whole", "mixed"])
def test_penalties_that_are_not_quadratic(form):
    def of_sky(v):
        return 2 * jnp.sum(jnp.sqrt(jnp.diff(v) ** 2 + 0.01))

    def whole(x):
        return of_sky(x["sky"]) + 2 * jnp.sum(jnp.sqrt(x["stars"] ** 2 + 0.01))

    penalty = {
        "leaves": {"sky": pg.TotalVariation(12, 0.1), "stars": pg.Sparsity((3, 4), beta=0.1)},
        "whole": pg.Regularizer(whole),
        "mixed": pg.Sparsity(SHAPES, lambda x: x["stars"], 0.1)
        + {"sky": pg.Regularizer(of_sky), "stars": 0 * pg.Identity(12)},
    }[form]
    x = minimum(
        lambda v: jnp.sum((DENSE[:12] @ v - b) ** 2) + 0.1 * whole({"sky": v[:12], "stars": v[12:]}), np.zeros(24)
    )
    assert error(flat(pg.solve(MIX, b, penalty, FIXED).x), x) < 1e-4


def test_a_denoiser_on_a_tree_and_a_gradient():
    def solve(data):
        return pg.solve(PAIR, data, pg.Denoiser(lambda x: {"sky": 0.8 * x["sky"], "stars": 0 * x["stars"]}), FIXED).x

    inverse = np.linalg.solve(DENSE.T @ DENSE + 0.1 * np.diag(np.repeat([0.2, 1], 12)), DENSE.T)
    value, gradient = jax.value_and_grad(lambda data: solve(data)["sky"][2])(DATA)
    assert error(value, inverse[2] @ flat(DATA)) < 1e-4 and error(flat(gradient), inverse[2]) < 2e-3


@pytest.mark.parametrize("on_the_host", [False, True])
def test_a_non_linear_model(on_the_host):
    def model(x, exp=jnp.exp):
        return {"signal": A @ exp(x["logs"]) + x["offset"]}

    shapes = {"logs": 12, "offset": ()}
    f = pg.NonLinear(model, shapes)
    if on_the_host:
        f = pg.NonLinear(lambda x: model(x, np.exp), shapes, lambda x: np.c_[A * np.exp(x["logs"]), np.ones(12)])
    sol = pg.solve(f, {"signal": b + 1}, None, FIXED)
    expected = minimum(lambda v: jnp.sum((A @ jnp.exp(v[:12]) + v[12] - b - 1) ** 2) + 0.1 * v @ v, np.zeros(13))
    assert sol.x["offset"].shape == () and error(flat(sol.x), expected) < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pg.solve(MIX, b, {"sky": pg.Identity(12)}), "M must be a pytree like"),
        (lambda: pg.solve(A, b, {"sky": None}), "x is one array"),
        (lambda: pg.solve(PAIR, {"both": b}), "b must be a pytree like"),
        (lambda: pg.solve(PAIR, {"both": b, "dark": b}), "b has shape"),
        (lambda: pg.solve(MIX, b, prior_mean={"sky": 0, "stars": b[:5]}), "prior_mean has shape"),
        (lambda: pg.as_operator(sum, [jax.ShapeDtypeStruct((2,), t) for t in (float, complex)]), "all real"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
