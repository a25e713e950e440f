import jax.numpy as jnp

import jaxpgkb as pg

integrate = pg.as_operator(jnp.cumsum, 50)
pg.check_adjoint(integrate)
slope = pg.solve(integrate, jnp.linspace(0, 1, 50) ** 2, pg.GradientPenalty(50), pg.Tikhonov(pg.Fixed(0.01))).x
assert jnp.all(jnp.diff(slope[:40]) > 0)

grey = pg.problems.photograph(12)
A = pg.Convolution(pg.problems.disc_psf(1), grey.shape)
colour = A @ jnp.stack([grey, grey**2, 1 - grey], axis=-1)
sol = pg.solve(A, colour, pg.GradientPenalty(grey.shape), pg.Tikhonov(pg.Discrepancy(0.05)))
assert sol.x.shape == (12, 12, 3) and sol.lam.shape == (3,)
