import jax.numpy as jnp

import jaxpgkb as pg

sol = pg.solve(jnp.eye(2), jnp.array([1, jnp.nan]), throw=False)
assert sol.status == "nonfinite_b" and not sol.ok
