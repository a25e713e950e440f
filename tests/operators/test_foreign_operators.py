"""Other packages' operators, and functions whose closures change."""

import jax
import jax.experimental.sparse
import jax.numpy as jnp
import lineax
import numpy as np
import pandas
import pylops
import pytest
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from oracles import blur, difference, error, tikhonov

import jaxpgkb as pg

A, b, M = blur()
SOLVER = pg.Tikhonov(pg.Fixed(0.1), inner=pg.CG(preconditioner=None))
WRAPPERS = {
    "lineax": lambda X: lineax.MatrixLinearOperator(jnp.asarray(X)),
    "scipy": scipy.sparse.linalg.aslinearoperator,
    "pylops": lambda X: pylops.MatrixMult(X, dtype=X.dtype),
    "sparse": scipy.sparse.csr_array,
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_as_a_and_m_under_vmap_and_grad(name):
    op, penalty = WRAPPERS[name](A), WRAPPERS[name](M)
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda b: SOLVER(op, b, penalty).x[3])))(np.stack([b, 2 * b]))
    row = np.linalg.solve(A.T @ A + 0.1 * M, A.T)[3]
    assert_allclose(value, [row @ b, 2 * row @ b], rtol=1e-7)
    assert_allclose(gradient[1], row, atol=1e-7)


@pytest.mark.parametrize("name", WRAPPERS)
def test_complex_adjoints(name):
    matrix = A[:5, :7] * np.exp(1j * np.arange(7))
    assert_allclose(pg.as_operator(WRAPPERS[name](matrix)).H.to_dense(), matrix.conj().T)
    assert_allclose(pg.as_operator(WRAPPERS[name](A)).H @ (1j * b), 1j * A.T @ b)


def test_a_pylops_image_keeps_its_shape():
    smooth, L = pylops.Smoothing2D((3, 3), (8, 4)), pylops.FirstDerivative((8, 4), axis=0, kind="forward")
    x = pg.solve(smooth, b.reshape(8, 4), pg.gram(L), pg.Tikhonov(pg.Fixed(0.1))).x
    D = np.kron(difference(8), np.eye(4))
    assert error(x, tikhonov(smooth.todense(), b, D.T @ D, 0.1).reshape(8, 4)) < 1e-7


def test_a_function_sees_its_closure_as_it_is_now_without_recompiling(caplog):
    def forward(x):
        return matrix @ x

    matrix = A
    first = SOLVER(forward, b, M).x
    matrix = A**2
    with jax.log_compiles():
        second = SOLVER(forward, b, M).x
    assert "Compiling" not in caplog.text
    assert error(first, tikhonov(A, b, M, 0.1)) < 1e-7
    assert error(second, tikhonov(A**2, b, M, 0.1)) < 1e-7


def test_a_foreign_operator_is_classified_by_what_it_does():
    values = np.exp(1j * np.arange(32)) * (1 + b)
    declared_real = scipy.sparse.linalg.LinearOperator(
        (32, 32), lambda x: values * x, lambda y: values.conj() * y, dtype=float
    )
    assert error(SOLVER(declared_real, b, M).x, tikhonov(np.diag(values), b, M, 0.1)) < 1e-7
    single = pg.gram(pylops.FirstDerivative(32, kind="forward", dtype="float32"))
    assert error(SOLVER(A, b, single).x, tikhonov(A, b, M, 0.1)) < 1e-4
    with pytest.raises(TypeError, match="no rmatvec"):
        pg.solve(scipy.sparse.linalg.LinearOperator((32, 32), lambda x: x), b)


def test_an_operator_that_is_linear_over_the_reals_alone():
    with pytest.raises(pg.SolveError, match="real=True"):
        SOLVER(pylops.Conj(32), b + 1j, M)
    assert error(SOLVER(pylops.Conj(32), b + 1j, M, real=True).x, tikhonov(np.eye(32), b, M, 0.1)) < 1e-7


def test_containers():
    frame = pandas.DataFrame(A).astype("Float64")
    assert_allclose(pg.as_operator(frame).to_dense(), A)
    wrapped = jax.experimental.sparse.BCOO((jnp.array([2.0, 3]), jnp.array([[-1, 0], [0, -2]])), shape=(2, 3))
    assert_allclose(pg.as_operator(wrapped).to_dense(), wrapped.todense())
    for matrix, data, words in [
        (A, 2 * [np.ma.masked_less(b, 0.5)], "masked array"),
        (A, np.zeros((0, 32)), "b is empty"),
        (scipy.sparse.coo_array(b), b, "rows and columns"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            pg.solve(matrix, data)


def test_a_flax_module_in_m_under_jit_and_grad():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax 0.12.12 cannot be imported with JAX 0.12.2
    conv = nnx.Conv(1, 2, (2,), padding="VALID", use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))

    def loss(conv):
        return SOLVER(A, b, pg.gram(pg.as_operator(conv, (32, 1)))).x.sum()

    def dense(conv):
        L = jax.jacobian(conv)(jnp.zeros((32, 1))).reshape(-1, 32)
        return jnp.linalg.solve(A.T @ A + 0.1 * L.T @ L, A.T @ b).sum()

    found, expected = (jax.tree.leaves(jax.jit(jax.grad(fn))(conv))[0] for fn in (loss, dense))
    assert_allclose(found, expected, rtol=1e-5)


def test_jaxs_checking_modes():
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        assert pg.solve(A, b, M).ok
    with jax.numpy_rank_promotion("raise"):
        assert np.isfinite(jax.jit(jax.grad(lambda b: pg.solve(A, b, M).x.sum()))(b)).all()


def test_a_real_linear_operator_has_a_right_adjoint():
    op = pylops.signalprocessing.FFT(16, real=True)
    pg.check_adjoint(op)
    with pytest.raises(ValueError, match="wrong"):
        pg.check_adjoint(pylops.FunctionOperator(op.matvec, lambda y: 2 * op.rmatvec(y), 9, 16, dtype=complex))
