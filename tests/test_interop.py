"""Other packages' operators, and functions whose closures change."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pylops
import pytest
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
