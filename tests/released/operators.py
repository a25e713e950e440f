import jax.numpy as jnp

import jaxpgkb as pg

integrate = pg.as_operator(jnp.cumsum, 50)
pg.check_adjoint(integrate)
assert jnp.allclose(integrate.T @ jnp.ones(50), jnp.arange(50, 0, -1))
