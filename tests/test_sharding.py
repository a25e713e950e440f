"""Two CPU devices, and two processes."""

import contextlib
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding
from oracles import blur, error

import jaxpgkb as pg

rng = np.random.default_rng(0)
pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs two devices, as conftest gives a CPU")


def split(x):
    return jax.device_put(x, NamedSharding(jax.make_mesh((2,), ("d",)), jax.P("d")))


def gathered(text):
    """The number of entries in each array that the compiled program gathers."""
    return [np.prod([int(n) for n in dims.split(",")]) for dims in re.findall(r"\[([\d,]+)\]\S* all-gather", text)]


def test_a_batch_split_over_devices():
    A, b, M = blur()
    batch = b + 0.01 * rng.standard_normal((4, 32))
    sol = pg.solve(A, split(batch), M)
    assert error(sol.x, np.asarray(pg.solve(A, batch, M).x)) < 1e-8
    assert sol.x.addressable_shards[0].data.shape == (2, 32)


@pytest.mark.parametrize(
    "solver", [pg.Tikhonov(pg.Discrepancy(1.4)), pg.SPR(max_steps=12, inner=pg.CG(1e-12))], ids=["tikhonov", "spr"]
)
def test_a_stencil_keeps_its_basis_split(solver):
    shape = (32, 24)
    A, M = pg.as_operator(lambda x: x - pg.Laplacian(shape) @ x / 8, shape), pg.GradientPenalty(shape)
    b = np.asarray(A @ pg.problems.photograph(32)[:, :24]) + 0.05 * rng.standard_normal(shape)
    with jax.set_mesh(jax.make_mesh((2,), ("d",))) if isinstance(solver, pg.SPR) else contextlib.nullcontext():
        compiled = jax.jit(lambda b: solver(A, b, M).x).lower(split(b)).compile()
    assert error(compiled(split(b)), np.asarray(solver(A, b, M).x)) < 1e-8
    assert max(gathered(compiled.as_text()), default=0) <= 2 * b.size
    assert re.search(r"\[(13|25,1),16,24\]", compiled.as_text())
    assert not re.search(r"[\[,](13|25)(,1)?,32,24\]", compiled.as_text())


@pytest.mark.parametrize("boundary", ["zero", "reflect", "unknown"])
def test_a_small_kernel_stays_split(boundary):
    A, solver = pg.Convolution(rng.random((5, 4)), (48, 24), boundary), pg.Tikhonov(pg.Fixed(1.0))
    b, M = rng.random(A.out_shape), pg.GradientPenalty(A.in_shape)
    compiled = jax.jit(lambda b: solver(A, b, M).x).lower(split(b)).compile()
    assert error(compiled(split(b)), np.asarray(solver(A, b, M).x)) < 1e-7
    assert max(gathered(compiled.as_text()), default=0) < b.size / 4
    assert "fft(" not in compiled.as_text()


def test_rows_split_over_devices_with_a_gradient():
    A, b = rng.standard_normal((200, 10)), rng.standard_normal(200)
    solver = pg.SPR(max_steps=6, inner=pg.CG(1e-12, preconditioner=None))
    both = jax.jit(jax.value_and_grad(lambda A, b: solver(A, b).x.sum(), 1))
    with jax.set_mesh(jax.make_mesh((2,), ("d",))):
        compiled = both.lower(split(A), split(b)).compile()
        found = compiled(split(A), split(b))
    for sharded, expected in zip(found, both(A, b), strict=True):
        assert error(sharded, np.asarray(expected)) < 1e-8
    assert max(gathered(compiled.as_text()), default=0) <= 200
    assert "[7,200]" not in compiled.as_text()


WORKER = """
import sys, jax, numpy as np
address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address, initialization_timeout=120)
import jaxpgkb as pg
rng = np.random.default_rng(0)
A, b = rng.standard_normal((40, 6)), rng.standard_normal(40)
rows = jax.sharding.NamedSharding(jax.make_mesh((2,), ("d",)), jax.P("d"))
parts = [jax.make_array_from_callback(X.shape, rows, X.__getitem__) for X in (A, b)]
sol = pg.solve(*parts, solver=pg.Tikhonov(pg.Fixed(1.0), inner=pg.CG(preconditioner=None)))
np.testing.assert_allclose(sol.x, np.linalg.solve(A.T @ A + np.eye(6), A.T @ b), rtol=1e-8)
batch = rng.standard_normal((4, 40))
sol = pg.solve(A, jax.make_array_from_callback(batch.shape, rows, batch.__getitem__), solver=pg.Tikhonov(pg.Fixed(1.0)))
(mine,) = sol.x.addressable_shards
np.testing.assert_allclose(mine.data, np.linalg.solve(A.T @ A + np.eye(6), A.T @ batch.T).T[mine.index], rtol=1e-8)
assert mine.data.shape == (2, 6)
"""


def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    env = os.environ | {"XLA_FLAGS": os.environ["XLA_FLAGS"].replace("device_count=2", "device_count=1")}
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, address, rank], env=env) for rank in "01"]
    try:
        assert [worker.wait(180) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.parametrize("hangs", [True, False])
def test_no_batch_of_factorisations_reaches_a_jaxlib_that_hangs_on_them(hangs, monkeypatch):
    monkeypatch.setattr("jaxpgkb.plumbing.lapack.batched_lapack_hangs", lambda: hangs)
    A, b, M = blur(10 + hangs)  # a shape of its own, or the trace would come from a cache

    def loss(w):
        return sum(solver(A, b, w * M).x.sum() for solver in (pg.Tikhonov(), pg.Hybrid(max_steps=4)))

    text = jax.jit(jax.vmap(jax.grad(loss))).lower(np.ones(7)).as_text()
    assert "@lapack_" in text
    assert bool(re.search(r"custom_call @lapack_.*tensor<7x", text)) != hangs
