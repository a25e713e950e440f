"""The rewrite of convolutions: it reaches every function of a user's, and changes no value."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxpgkb as pg
from jaxpgkb.plumbing.rewriting import with_fast_convolutions

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="The rewrite is for a CPU.")
SHAPE, FAST = (6, 7), "[b, 0, 1, f]x[0, 1, i, o]->[b, 0, 1, f]"
rng = np.random.default_rng(0)
FILTERS, IMAGE = rng.standard_normal((6, 5, 3, 3)) / 20, rng.standard_normal(SHAPE)
FIXED = pg.Tikhonov(pg.Fixed(0.1))


def features(filters, x):
    """There are enough channels on each side for the fast kernels to be chosen in every derivative."""
    return lax.conv(jnp.broadcast_to(x, (1, 5, *x.shape)), filters, (1, 1), "SAME")[0]


def layouts(fn, *args, platform="cpu"):
    text = jax.jit(fn).trace(*args).lower(lowering_platforms=(platform,)).as_text()
    return set(re.findall(r"dim_numbers = (\S.*?), window", text))


class Features(pg.Term):
    filters: jax.Array

    def __init__(self, filters):
        self.in_shape, self.filters = SHAPE, filters

    def features(self, x):
        return features(self.filters, x)

    def weight(self, size):
        return 1 / jnp.sqrt(size**2 + 0.01)


def solved(A, M):
    return pg.solve(A, IMAGE, M, FIXED, throw=False).x


def as_blur(w):
    return pg.as_operator(lambda x: x + features(w, x).sum(0), SHAPE)


def as_matrix(w):
    return pg.gram(pg.as_operator(lambda x: features(w, x), SHAPE))


SAME = pg.Identity(SHAPE)
ROLES = {
    "Regularizer": lambda w: solved(SAME, pg.Regularizer(lambda x: jnp.sum(jnp.sqrt(features(w, x) ** 2 + 0.01)))),
    "Denoiser": lambda w: solved(SAME, pg.Denoiser(lambda x: jnp.tanh(features(w, x)).sum(0))),
    "A": lambda w: solved(as_blur(w), SAME),
    "M": lambda w: solved(SAME, as_matrix(w)),
    "Term": lambda w: solved(SAME, Features(w)),
    "NonLinear": lambda w: solved(pg.NonLinear(lambda x: x + jnp.tanh(features(w, x)).sum(0), SHAPE), SAME),
    "DataConsistency": lambda w: pg.DataConsistency(0.1, steps=3)(as_blur(w), IMAGE, IMAGE),
}


@pytest.mark.parametrize("role", ROLES)
def test_the_lowered_solve_and_its_pullback_have_only_the_fast_layout(role):
    assert layouts(jax.value_and_grad(lambda w: jnp.sum(ROLES[role](w) ** 2)), FILTERS) == {FAST}


def with_custom_vjp(fn):
    wrapped = jax.custom_vjp(fn)
    wrapped.defvjp(lambda *args: (fn(*args), args), lambda args, g: jax.vjp(fn, *args)[1](g))
    return wrapped


def with_custom_jvp(fn):
    wrapped = jax.custom_jvp(fn)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(fn, primals, tangents))
    return wrapped


WRAPPERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": lambda fn: lambda w, x: lax.map(lambda x: fn(w, x), jnp.stack([x, 2 * x])),
    "cond": lambda fn: lambda w, x: lax.cond(x[0, 0] > 0, fn, lambda w, x: -fn(w, x), w, x),
    "custom_jvp": with_custom_jvp,
    "custom_vjp": with_custom_vjp,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_it_reaches_inside(wrapper):
    inner = WRAPPERS[wrapper](features)

    def energy(w, x):
        return jnp.sum(jnp.sin(inner(w, x)))

    original, rewritten = (jax.value_and_grad(fn, (0, 1)) for fn in (energy, with_fast_convolutions(energy)))
    assert layouts(rewritten, FILTERS, IMAGE) == {FAST} != layouts(original, FILTERS, IMAGE)
    jax.tree.map(assert_allclose, jax.jit(rewritten)(FILTERS, IMAGE), original(FILTERS, IMAGE))


@pytest.mark.parametrize(
    ("layer", "ndim", "settings"),
    [
        (eqx.nn.Conv, 1, {"stride": 2, "padding": 1}),
        (eqx.nn.Conv, 2, {"dilation": 2, "groups": 2}),
        (eqx.nn.Conv, 2, {"groups": 4}),
        (eqx.nn.Conv, 3, {"stride": (1, 2, 1)}),
        (eqx.nn.ConvTranspose, 2, {"stride": 2}),
        (eqx.nn.Conv, 1, {}),
        (eqx.nn.Conv, 2, {"groups": 2, "padding": 1}),
        (eqx.nn.Conv, 3, {"padding": 1}),
    ],
    ids=["strided", "dilated in groups", "depthwise", "volume", "transposed", "1-D tiles", "2-D tiles", "3-D tiles"],
)
def test_no_value_or_hessian_product_changes(layer, ndim, settings):
    network = layer(ndim, 4, 8, 2, key=jax.random.key(0), **settings)
    batch = np.random.default_rng(ndim).standard_normal((2, 4, *(5, 6, 4)[:ndim]))

    def energy(network, x):
        return jnp.sum(jnp.sin(network(x)))

    def everything(energy):
        def of_sample(x):
            return jax.jvp(lambda x: jax.value_and_grad(energy, (0, 1))(network, x), (x,), (jnp.cos(x),))

        return jax.jit(jax.vmap(of_sample))(batch)

    found, expected = everything(with_fast_convolutions(energy)), everything(energy)
    assert eqx.tree_equal(found, expected, rtol=1e-10, atol=1e-11)


def test_another_backend_keeps_its_layout():
    kept = layouts(with_fast_convolutions(features), FILTERS, IMAGE, platform="cuda")
    assert kept == layouts(features, FILTERS, IMAGE) != {FAST}
