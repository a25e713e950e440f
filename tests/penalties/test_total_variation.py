"""`TotalVariation` with spacing, weights and chosen axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from edge_problems import blocks, descended, variation
from numpy.testing import assert_allclose
from oracles import error, minimum

import jaxpgkb as pg


def test_spacing_divides_the_differences_and_is_stored(tmp_path):
    data, steps = blocks((8, 7)) + 0.1 * np.random.default_rng(0).standard_normal((8, 7)), [3.0, 0.5]
    pg.save(tmp_path / "penalty", pg.TotalVariation((8, 7), 0.05, steps))
    sol = pg.solve(pg.Identity((8, 7)), data, pg.load(tmp_path / "penalty"), pg.Tikhonov(pg.Fixed(0.1)))

    def objective(x):
        return jnp.sum((x - data.ravel()) ** 2) + 0.1 * variation(x.reshape(8, 7), 0.05, steps)

    assert error(sol.x.ravel(), minimum(objective, data.ravel())) < 1e-6
    assert len(jax.tree.leaves(pg.PeronaMalik(5, 1.0))) == 1  # without it, files keep their layout


def test_weighted_total_variation_is_the_minimiser_and_has_its_gradient():
    rng, shape = np.random.default_rng(0), (48, 48)
    data, weights = blocks(shape) + 0.1 * rng.standard_normal(shape), rng.uniform(0.2, 2, shape)

    def denoised(weights):
        M = pg.TotalVariation(shape, 0.01, weights=weights)
        return pg.solve(pg.Identity(shape), data, M, pg.Tikhonov(pg.Fixed(0.1), rtol=1e-9)).x

    def objective(x):
        down, along = (jnp.diff(x, axis=a, append=jnp.take(x, np.array([-1]), a)) for a in (0, 1))
        return jnp.sum((x - data) ** 2 + 0.2 * weights * jnp.sqrt(down**2 + along**2 + 0.01**2))

    assert error(denoised(weights), descended(objective, data)) < 1e-4
    loss = jax.jit(jax.value_and_grad(lambda power: jnp.sum(denoised(weights**power) ** 2)))
    assert_allclose(loss(1.0)[1], (loss(1.001)[0] - loss(0.999)[0]) / 0.002, rtol=1e-3)
    for bad in -weights, weights[1:]:
        with pytest.raises(ValueError, match="weights must be"):
            pg.TotalVariation(shape, weights=bad)


def test_total_variation_along_some_axes_with_steps_and_weights():
    rng, shape = np.random.default_rng(0), (6, 20, 20)
    data, weights = blocks(shape) + 0.1 * rng.standard_normal(shape), rng.uniform(0.2, 2, shape[1:])
    in_time = pg.TotalVariation(shape, 0.02, [2.0, 9.0, 9.0], axes=0)
    M = in_time + 0.3 * pg.TotalVariation(shape, 0.02, weights=weights, axes=(-1, 1))

    def value(x):
        time, down, along = (jnp.diff(x, axis=a, append=jnp.take(x, np.array([-1]), a)) for a in range(3))
        return 2 * jnp.sum(jnp.hypot(time / 2, 0.02) + 0.3 * weights * jnp.sqrt(down**2 + along**2 + 0.02**2))

    assert_allclose(M.value(data), value(data))
    assert_allclose(2 * (M.linearize(data) @ data), jax.grad(value)(data), atol=1e-10)
    sol = pg.solve(pg.Identity(shape), data, M, pg.Tikhonov(pg.Fixed(0.1)))
    expected = descended(lambda x: jnp.sum((x - data) ** 2) + 0.1 * value(x), data)
    assert sol.engine == "split" and error(sol.x, expected) < 1e-3
