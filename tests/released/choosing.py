import jax.numpy as jnp

import jaxpgkb as pg


class Schwarz(pg.ParameterRule):
    def criterion(self, curve, lam):
        return 2 * curve.size * jnp.log(curve.residual_norm(lam)) + jnp.log(curve.size) * curve.dof(lam)


p = pg.problems.shaw(100)
assert p.error(pg.solve(p.A, p.b, p.M, pg.Tikhonov(Schwarz())).x) < 0.3
