import jax.numpy as jnp

import jaxpgkb as pg
from jaxpgkb.operators.terms import Term


class Kinks(Term):
    """Piecewise linear: a smoothed 1-norm of the second differences."""

    def features(self, x):
        return jnp.diff(x, 2)[None]

    def weight(self, size):
        return 1 / jnp.sqrt(size**2 + 1e-6)


tent = jnp.abs(jnp.arange(-15.0, 15))
sol = pg.solve(pg.Identity(30), tent + 0.3 * (-1) ** jnp.arange(30), Kinks((30,)), pg.Tikhonov(pg.Fixed(0.5)))
assert jnp.abs(sol.x - tent).max() < 0.25
