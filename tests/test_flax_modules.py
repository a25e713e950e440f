"""The modules of flax's nnx, which change in place and hold state."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, error

import jaxpgkb as pg

nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax can lag behind the newest JAX.

A, b, _ = blur()
FIXED = pg.Tikhonov(pg.Fixed(0.01))


class Network(nnx.Module):
    def __init__(self, layer=None):
        self.conv, self.layer = nnx.Conv(1, 3, 2, padding="VALID", rngs=nnx.Rngs(0)), layer

    def __call__(self, x):
        features = self.conv(x[:, None])
        return jnp.sum(jnp.sqrt((self.layer(features) if self.layer else features) ** 2 + 0.01))


def test_a_regularizer_follows_a_module_that_is_updated_in_place():
    network = Network()
    prior = pg.Regularizer(network)
    before = pg.solve(A, b, prior, FIXED).x
    network.conv.kernel[...] *= 5
    after = pg.solve(A, b, prior, FIXED).x
    assert error(after, before) > 0.01
    assert_allclose(after, pg.solve(A, b, pg.Regularizer(nnx.clone(network)), FIXED).x)


@pytest.mark.parametrize("closed_over", [False, True])
@pytest.mark.parametrize(
    "layer", [lambda **k: nnx.Dropout(0.5, **k), lambda **k: nnx.BatchNorm(3, **k)], ids=["Dropout", "BatchNorm"]
)
@pytest.mark.filterwarnings("ignore:scatter inputs")
def test_a_module_in_training_mode_is_refused(layer, closed_over):
    network = Network(layer(rngs=nnx.Rngs(0)))
    with pytest.raises(ValueError, match=r"eval\(\)"):
        pg.solve(A, b, pg.Regularizer((lambda x: network(x)) if closed_over else network), FIXED)
    with pytest.raises(ValueError, match=r"eval\(\)"):
        pg.tune(lambda network: network(b), network, progress=False)


def test_tune_trains_only_parameters():
    network = Network(nnx.BatchNorm(3, rngs=nnx.Rngs(0)))
    network.eval()
    tuned, _ = pg.tune(lambda network: network(b), network, steps=3, progress=False)
    assert np.all(tuned.layer.scale[...] != 1)
    assert np.all(tuned.layer.mean[...] == 0) and np.all(tuned.layer.var[...] == 1)
