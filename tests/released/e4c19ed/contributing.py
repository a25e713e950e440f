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

from jaxpgkb.engines.accuracy import Tolerance
from jaxpgkb.engines.base import Engine
from jaxpgkb.inverse.base import Cholesky


class OneSolve(Engine):
    """For a known lambda."""

    name, direct = "cholesky", True

    def inverse(self, system, state):
        return Cholesky(system)

    def improve(self, system, state, scope):
        x = self.inverse(system, state).at(state.lam)(system.A.rmv(system.b))
        residual = jnp.linalg.norm(system.descent(x, state.lam)) / system.gradient_norm(state.lam)
        return state._replace(x=x, reached=Tolerance(residual, residual), settled=jnp.bool_(True))


class Trial(pg.Tikhonov):
    def engine(self, problem):
        usual = super().engine(problem)
        return OneSolve(usual.rule, usual.aim, usual.max_steps, usual.show, usual.quadratic)


sol = pg.solve(2 * jnp.eye(3), jnp.ones(3), solver=Trial(pg.Fixed(1.0)))
assert sol.engine == "cholesky" and jnp.allclose(sol.x, 0.4)
