"""`Sense` and `DataConsistency`, against NumPy and SciPy."""

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from oracles import blur, dof, error, finite_difference, tikhonov

import jaxpgkb as pg
from experiments.modl import scanner

COILS, MASK = scanner(12, 3)
A, b, _ = blur()
Z = np.cos(np.arange(32.0))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def scan(coils, mask, x):
    axes = range(1, coils.ndim)
    return mask * np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(coils * x, axes), axes=axes, norm="ortho"), axes)


def matrix_of(coils, mask):
    return np.stack([scan(coils, mask, e.reshape(coils.shape[1:])).ravel() for e in np.eye(coils[0].size)], 1)


def steps_of_cg(A, b, z, lam, steps):
    G = A.conj().T @ A + lam * np.eye(len(z))
    return scipy.sparse.linalg.cg(G, A.conj().T @ b + lam * z, z + 0 * A[0], rtol=1e-14, maxiter=steps)[0]


@pytest.mark.parametrize(("shape", "mask"), [((2, 6, 5), (6, 5)), ((3, 3, 4, 7), (4, 1))])
def test_sense_is_the_centred_dft(shape, mask):
    coils, mask, x, y = noise(*shape), noise(*mask).real > 0, noise(*shape[1:], seed=1), noise(*shape, seed=2)
    S, matrix = pg.Sense(coils, mask), matrix_of(coils, mask)
    assert_allclose(S @ x, scan(coils, mask, x), atol=1e-12)
    assert_allclose((S.H @ y).ravel(), matrix.conj().T @ y.ravel(), atol=1e-12)
    waves = np.fft.ifftn(np.eye(x.size).reshape(-1, *x.shape), axes=range(1, x.ndim + 1), norm="ortho")
    powers = np.linalg.norm(waves.reshape(x.size, -1) @ matrix.T, axis=1) ** 2
    assert_allclose(S.gram_symbol(S.bases[0](x.shape)).ravel(), powers, atol=1e-10)


def test_coils_of_the_wrong_shape():
    for coils in COILS[0], np.moveaxis(COILS, 0, -1), COILS[None, None]:
        with pytest.raises(ValueError, match="coils must have shape"):
            pg.Sense(coils, MASK)


def test_what_was_not_sampled_is_not_data():
    S, sampled = pg.Sense(np.complex128(COILS), MASK), np.broadcast_to(MASK, COILS.shape)
    kspace = scan(COILS, MASK, np.asarray(pg.problems.photograph(12))) + 0.03 * noise(*COILS.shape)
    sol, other = (pg.solve(S, np.where(sampled, kspace, filler), throw=False) for filler in (0, np.nan))
    matrix, data = matrix_of(COILS, MASK)[sampled.ravel()], kspace[sampled]
    x, spare = tikhonov(matrix, data, np.eye(144), sol.lam), len(data) - dof(matrix, np.eye(144), sol.lam)
    assert error(sol.x.ravel(), x) < 1e-6 and np.array_equal(sol.x, other.x)
    assert_allclose(sol.noise_std, np.linalg.norm(matrix @ x - data) / spare**0.5, 1e-4)


def test_wavelets_and_edges_on_a_scan():
    (coils, mask), truth = scanner(48), np.asarray(pg.problems.photograph(48))
    kspace = np.complex64(scan(coils, mask, truth) + 0.01 * mask * noise(*coils.shape))
    S, shape = pg.Sense(coils, mask), truth.shape
    sol = pg.solve(S, kspace, pg.TotalVariation(shape) + 0.5 * pg.Sparsity(shape, pg.Wavelet(shape)))
    assert error(sol.x, truth) < 0.8 * error(pg.solve(S, kspace).x, truth)
    assert_allclose(sol.noise_std, 0.01 * 2**0.5, 0.05)


@pytest.mark.parametrize("case", ["slow", "one coil", "no data"])
def test_the_gradient_is_that_of_the_steps_in_float32(case):
    """With one flat coil, CG ends in a step."""
    coils, (x, z, w) = COILS if case == "slow" else np.ones((1, 12, 12)), noise(3, 12, 12)
    there = 0 if case == "no data" else 1
    kspace, changes = there * scan(coils, MASK, x), (noise(*coils.shape, seed=1), MASK * noise(*coils.shape, seed=2))

    def loss(t, solve):
        moved = (
            coils + 0.1 * t[0] * (changes[0] if case == "slow" else 1),
            kspace + t[1] * changes[1],
            there * z + t[2] * x,
        )
        return (w * solve(*moved, t[3])).real.sum()

    def ours(coils, kspace, z, t):
        coils, kspace, z = map(jnp.complex64, (coils, kspace, z))
        x = pg.DataConsistency(jnp.float32(0.05 + 0.05 * t), 5)(pg.Sense(coils, MASK), kspace, z)
        assert x.dtype == np.complex64
        return x

    def theirs(coils, kspace, z, t):
        return steps_of_cg(matrix_of(coils, MASK), kspace.ravel(), z.ravel(), 0.05 + 0.05 * t, 5).reshape(12, 12)

    value, gradient = jax.jit(jax.value_and_grad(lambda t: loss(t, ours)))(np.zeros(4))
    assert_allclose(value, loss(np.zeros(4), theirs), 1e-4)
    assert error(gradient, finite_difference(lambda t: loss(t, theirs), np.zeros(4))) < 1e-3


def test_the_implicit_gradient_is_within_rtol_and_keeps_no_steps():
    def loss(layer, A, b, z):
        return jnp.sum(Z[::-1] * layer(A, b, z))

    def exact(layer, A, b, z):
        return jnp.sum(Z[::-1] * jnp.linalg.solve(A.T @ A + layer.lam * np.eye(32), A.T @ b + layer.lam * z))

    arguments = pg.DataConsistency(0.01), A, b, Z
    found, expected = (jax.tree.leaves(jax.jit(jax.grad(f, range(4)))(*arguments)) for f in (loss, exact))
    assert len(found) == 4 and max(map(error, found, expected)) < 1e-3

    def saved(layer):
        return sum(v.size for v in jax.tree.leaves(jax.eval_shape(lambda: jax.vjp(loss, layer, A, b, Z)[1])))

    assert saved(pg.DataConsistency(0.01, rtol=1e-8)) == saved(arguments[0]) < saved(pg.DataConsistency(0.01, 50))


@pytest.mark.parametrize("kind", ["function", "host", "transform", "tree"])
def test_any_operator(kind):
    periodic = pg.Convolution(np.array([0.2, 0.5, 0.3]), 32, "periodic")
    layer, matrix = pg.DataConsistency(0.1), np.asarray(periodic.to_dense())
    op = {
        "function": lambda x: matrix @ x,
        "host": scipy.sparse.linalg.aslinearoperator(matrix),
        "transform": periodic,
        "tree": pg.as_operator(lambda x: matrix @ x["x"], {"x": 32}),
    }[kind]

    def solve(z):
        return jax.tree.leaves(layer(op, b, {"x": z} if kind == "tree" else z))[0]

    tolerance = 1e-12 if kind == "transform" else 1e-3
    assert error(solve(Z) - Z, tikhonov(matrix, b - matrix @ Z, np.eye(32), 0.1)) < tolerance
    assert (
        error(jax.grad(lambda z: solve(z)[0])(Z), 0.1 * np.linalg.inv(matrix.T @ matrix + 0.1 * np.eye(32))[0])
        < tolerance
    )


@pytest.mark.parametrize("steps", [None, 4])
def test_export_checkpoint_shards_and_nan(steps):
    layer, batch = pg.DataConsistency(0.1, steps), np.stack([b, np.nan * b, 2 * b, 0 * b])
    gradient = jax.jit(jax.grad(lambda z, batch: jnp.sum(jax.checkpoint(lambda z: layer(A, batch, z))(z) ** 2)))
    assert "callback" not in gradient.lower(Z, batch).as_text()  # which would defeat the persistent cache
    exported = jax.export.deserialize(jax.export.export(gradient)(Z, batch[:1]).serialize())
    assert error(exported.call(Z, batch[:1]), jax.grad(lambda z: jnp.sum(layer(A, b, z) ** 2))(Z)) < 1e-8
    split = jax.device_put(batch, jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("d",)), jax.P("d")))
    for x in layer(A, split, Z), jax.jit(jax.vmap(lambda b: layer(A, b, Z)))(split):
        assert x.addressable_shards[0].data.shape == (4 // jax.device_count(), 32)
        assert np.isnan(x).all(1).tolist() == [False, True, False, False]
        assert error(np.asarray(x)[0], layer(A, b, Z)) < 1e-8


def test_only_the_logarithm_of_lambda_is_trained_in_nnx_too():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # flax can lag behind the newest JAX

    class Model(nnx.Module):
        def __init__(self):
            self.layer = nnx.Param(pg.DataConsistency(0.1, 3))

        def __call__(self):
            return jnp.sum((A @ self.layer.get_value()(A, b, Z) - b) ** 2)

    layer, model = pg.DataConsistency(0.1), Model()
    assert jax.tree.leaves(eqx.filter(layer, eqx.is_array)) == jax.tree.leaves(layer) == [layer.log_lam]
    optimizer = nnx.Optimizer(model, optax.adam(1.0), wrt=nnx.Param)
    nnx.jit(lambda model, optimizer: optimizer.update(model, nnx.grad(lambda m: m())(model)))(model, optimizer)
    assert_allclose(model.layer.get_value().lam, 0.1 / np.e, 1e-3)


def test_what_the_layer_refuses():
    for call, message in [
        (lambda: pg.DataConsistency(0), "lam"),
        (lambda: pg.DataConsistency(1, 0), "steps"),
        (lambda: pg.DataConsistency(1)(A, b, Z[:5]), "z has shape"),
        (lambda: pg.DataConsistency(1)(pg.NonLinear(jnp.exp, 32), b, Z), "linear A"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
