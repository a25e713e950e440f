import jax
import jax.numpy as jnp

import jaxpgkb as pg

p = pg.problems.gauss1d(80)


def loss(log_weights):
    return p.error(pg.solve(p.A, p.b, pg.GradientPenalty(80, weights=jnp.exp(log_weights))).x)


log_weights, losses = pg.tune(loss, jnp.zeros(80), steps=30)
assert losses[-1] < losses[0] / 2
