"""The memory that a solve needs, and the refusal of one that would not fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgkb as pg


def test_requests_beyond_memory_are_refused_at_once(monkeypatch):
    op, data = pg.Laplacian((1500, 1500)), jnp.zeros((1500, 1500))
    batch = jax.ShapeDtypeStruct((2, 2, 1500, 1500), float)

    def solve(b):  # its basis takes 40% of the memory
        return pg.SPR(max_steps=steps, inner=pg.CG(preconditioner=None))(op, b).x.sum()

    monkeypatch.setattr("jaxpgkb.plumbing.limits.available_bytes", lambda devices: 9e9)
    steps = 100
    assert jax.eval_shape(solve, data).shape == ()
    for call, remedy in [
        (op.to_dense, "A @ x"),
        (lambda: pg.solve(op, data, solver=pg.Tikhonov(inner=pg.Direct())), "inner=CG"),
        (lambda: pg.solve(op, data, solver=pg.SPR(max_steps=10**6)), "max_steps"),
        (lambda: pg.bidiagonalize(op, data, steps=10**6), "fewer steps"),
        (lambda: jax.eval_shape(jax.vmap(jax.vmap(solve)), batch), "fewer samples"),
        (lambda: jax.eval_shape(jax.grad(solve), data), "max_steps"),
    ]:
        with pytest.raises(MemoryError, match=rf"needs [\d,.]+ GB.*{remedy}"):
            call()


def test_storage_follows_its_formula():
    def scratch(steps):
        solver = pg.SPR(max_steps=steps, inner=pg.CG(preconditioner=None))
        solve = jax.jit(lambda b: solver(pg.Laplacian(n), b).x)
        return solve.lower(jnp.ones(n)).compile().memory_analysis().temp_size_in_bytes

    n = 20_000
    formula = [8 * (k + 1) * (2 * n + 2 * k + 3) for k in (20, 120)]
    assert_allclose(scratch(120) - scratch(20), formula[1] - formula[0], rtol=0.1)


def test_a_containers_limit_counts_and_a_volume_gets_a_fitting_remedy(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    for name, text in {"job/memory.max": "8000000000", "job/step/memory.max": "max", "own": "0::/job/step"}.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr("jaxpgkb.plumbing.limits._CGROUPS", tmp_path)
    monkeypatch.setattr("jaxpgkb.plumbing.limits._OWN_CGROUPS", tmp_path / "own")
    blurred = pg.Convolution(np.ones((3, 3, 3), np.float32), 3 * (512,))
    with pytest.raises(MemoryError, match=r"there are 8\.0 GB.*in tiles"):
        jax.eval_shape(lambda b: pg.solve(blurred, b).x, jax.ShapeDtypeStruct(3 * (512,), np.float32))
