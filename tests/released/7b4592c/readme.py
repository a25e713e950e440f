import equinox as eqx
import jax
import jax.numpy as jnp

import jaxpgkb as pg

A, truth = jnp.tri(64) / 64, jnp.sin(jnp.arange(64) / 8)  # the data are the integral of x
b = A @ truth + 0.003 * jax.random.normal(jax.random.key(0), (64,))
sol = pg.solve(A, b, pg.GradientPenalty(64))  # sol.x, and sol.lam

def prior(network):
    return pg.Regularizer(lambda x: jnp.sum(jnp.sqrt(network(jnp.diff(x)[None]) ** 2 + 0.01)))


network = eqx.nn.Conv1d(1, 4, 2, key=jax.random.key(1))
learned = pg.solve(A, b, prior(network))

@eqx.filter_grad
def gradient(network):
    return jnp.mean((pg.solve(A, b, prior(network)).x - truth) ** 2)


network = eqx.apply_updates(network, jax.tree.map(lambda g: -0.1 * g, gradient(network)))
assert (sol.x - truth).std() < 0.1 and (learned.x - truth).std() < 0.1
