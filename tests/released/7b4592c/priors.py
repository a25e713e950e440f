import jax
import jax.numpy as jnp
import optax
from flax import nnx

import jaxpgkb as pg

n = 120
t = jnp.linspace(0, 1, n)
truth = jnp.where(t < 0.5, 2 * t, 2 * t - 1.5)
A = pg.Identity(n)
b = truth + 0.05 * jax.random.normal(jax.random.key(0), (n,))


def error(x):
    return jnp.linalg.norm(x - truth) / jnp.linalg.norm(b - truth)

def few_kinks(x):
    return jnp.sum(jnp.sqrt(jnp.diff(x, 2) ** 2 + 0.005**2))


sol = pg.solve(A, b, pg.Regularizer(few_kinks))
assert error(sol.x) < 1

class Ridge(nnx.Module):
    def __init__(self, rngs):
        self.conv = nnx.Conv(1, 4, 3, padding="VALID", rngs=rngs)

    def __call__(self, x):
        features = self.conv(jnp.diff(x)[:, None])
        return jnp.sum(jnp.sqrt(features**2 + 0.01**2))


def loss(network):
    return error(pg.solve(A, b, pg.Regularizer(network), pg.Tikhonov(pg.Fixed(0.1))).x)


network, losses = pg.tune(loss, Ridge(nnx.Rngs(0)), optax.adam(0.01), steps=5, progress=False)
assert losses.min() < losses[0]

def average_similar_neighbours(x):
    padded = jnp.pad(x, 3, "edge")
    near = jnp.stack([padded[i : i + x.size] for i in range(7)])
    weights = jnp.exp(-(((near - x) / 0.3) ** 2))
    return jnp.sum(weights * near, 0) / jnp.sum(weights, 0)


sol = pg.solve(A, b, pg.Denoiser(average_similar_neighbours))
assert error(sol.x) < 0.6

class Kinks(pg.Term):
    def features(self, x):
        return jnp.diff(x, 2)[None]

    def weight(self, size):
        return 1 / jnp.sqrt(size**2 + 0.005**2)


kinks = Kinks((n,))
assert jnp.allclose(kinks.value(b) - kinks.value(truth), 2 * (few_kinks(b) - few_kinks(truth)))

shapes = {"signal": n, "slope": n - 1}
observe = pg.as_operator(lambda x: x["signal"], shapes)
jumps = pg.Sparsity(shapes, lambda x: jnp.diff(x["signal"]) - x["slope"])
bends = {"signal": 0 * pg.Identity(n), "slope": 10 * pg.TotalVariation(n - 1)}

generalised = pg.solve(observe, b, jumps + bends).x["signal"]
plain = pg.solve(A, b, pg.TotalVariation(n)).x
assert error(generalised) < error(plain)
