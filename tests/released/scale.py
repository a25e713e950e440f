import jax
import jax.numpy as jnp

import jaxpgkb as pg

p = pg.problems.shaw(32)
devices = jax.device_count()
over_devices = jax.NamedSharding(jax.make_mesh((devices,), ("d",)), jax.P("d"))
batch = jax.device_put(jnp.tile(p.b, (2 * devices, 1)), over_devices)
assert pg.solve(p.A, batch, p.M).x.addressable_shards[0].data.shape == (2, 32)
