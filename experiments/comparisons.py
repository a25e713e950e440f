"""Methods to compare with, in NumPy and SciPy."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

Map = Callable[[np.ndarray], np.ndarray]


def golub_kahan(
    forward: Map, backward: Map, inner: Map, b: np.ndarray, steps: int, target: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Reorthogonalised bidiagonalization in the inner product x' inner(y), down to a residual of `target`.

    `backward` is the adjoint of `forward` in that inner product. Returns the iterates and the basis, by rows.
    """
    U, B = b[None] / np.linalg.norm(b), np.zeros((steps + 1, steps))
    rhs, coefficients = np.linalg.norm(b) * np.eye(steps + 1)[0], np.zeros((steps, steps))
    W = None
    for k in range(steps):
        s = backward(U[k])
        if W is not None:
            s = s - B[k, k - 1] * W[k - 1]
            s = s - (W @ inner(s)) @ W
        B[k, k] = np.sqrt(s @ inner(s))
        W = s[None] / B[k, k] if W is None else np.vstack([W, s / B[k, k]])
        r = forward(W[k]) - B[k, k] * U[k]
        r = r - (U @ r) @ U
        B[k + 1, k] = np.linalg.norm(r)
        U = np.vstack([U, r / B[k + 1, k]])
        coefficients[k, : k + 1] = np.linalg.lstsq(B[: k + 2, : k + 1], rhs[: k + 2])[0]
        if np.linalg.norm(B @ coefficients[k] - rhs) <= target:
            break
    return coefficients[: k + 1, : k + 1] @ W, W


def joint_bidiagonalization(A: np.ndarray, L: np.ndarray, b: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """JBD (Kilmer, Hansen and Espanol, 2007): bidiagonalize the top of Q in [A; L] = QR.

    Returns the iterates by rows and the basis by columns.
    """
    Q, R = np.linalg.qr(np.vstack([A, L]))
    top = Q[: len(A)]
    iterates, V = golub_kahan(lambda v: top @ v, lambda u: u @ top, lambda v: v, b, steps)
    return scipy.linalg.solve_triangular(R, iterates.T).T, scipy.linalg.solve_triangular(R, V.T)


def mlsqr(A: np.ndarray, M: np.ndarray, b: np.ndarray, steps: int, delta: float = 1e-6) -> np.ndarray:
    """The iterates of MLSQR (Arridge, Betcke and Harhanen, 2014): LSQR in the inner product of M + delta I."""
    R = scipy.linalg.cholesky(M + delta * np.eye(len(M)))
    whitened = scipy.linalg.solve_triangular(R, A.T, trans="T").T
    iterates, _ = golub_kahan(lambda v: whitened @ v, lambda u: u @ whitened, lambda v: v, b, steps)
    return scipy.linalg.solve_triangular(R, iterates.T).T


def fft_blur(psf: np.ndarray, shape: tuple[int, ...]) -> Map:
    """A symmetric blur with zero edges on flat vectors, with its transform cached and of a fast size."""
    radius = len(psf) // 2
    grid = [scipy.fft.next_fast_len(n + radius, True) for n in shape]
    spectrum = scipy.fft.rfft2(np.roll(np.pad(psf, [(0, n - len(psf)) for n in grid]), -radius, (0, 1)))

    def blur(x: np.ndarray) -> np.ndarray:
        product = spectrum * scipy.fft.rfft2(x.reshape(shape), grid)
        return scipy.fft.irfft2(product, grid)[: shape[0], : shape[1]].ravel()

    return blur


def numpy_spr(
    psf: np.ndarray, weights: np.ndarray, b: np.ndarray, alpha: float, target: float
) -> tuple[np.ndarray, int]:
    """The paper's Algorithm 3 on a blur, with textbook CG to 1e-6. Also returns the products with A and A'."""
    blur, products = fft_blur(psf, b.shape), [0]

    def A(x: np.ndarray) -> np.ndarray:
        products[0] += 1
        return blur(x)

    def G(x: np.ndarray) -> np.ndarray:
        image, Mx = x.reshape(b.shape), np.zeros(b.shape)
        for source, total, w in ((image, Mx, weights), (image.T, Mx.T, weights.T)):
            flux = w[:-1] * (source[1:] - source[:-1])
            total[1:] += flux
            total[:-1] -= flux
        return A(A(x)) + alpha * Mx.ravel()

    normal = scipy.sparse.linalg.LinearOperator((b.size, b.size), G, dtype=float)
    iterates, _ = golub_kahan(
        A, lambda u: scipy.sparse.linalg.cg(normal, A(u), rtol=1e-6)[0], G, b.ravel(), 200, target
    )
    return iterates[-1].reshape(b.shape), products[0]


def finite_element_diffusion(x: np.ndarray, time: float = 0.005, steps: int = 100) -> np.ndarray:
    """Crank-Nicolson steps with linear triangles and a consistent mass, on the unit square."""
    n = len(x)
    node = np.arange(n * n).reshape(n, n)
    corners = [(node[:-1, :-1], node[1:, :-1], node[:-1, 1:]), (node[1:, 1:], node[1:, :-1], node[:-1, 1:])]
    triangles = np.concatenate([np.stack(c, -1).reshape(-1, 3) for c in corners])  # the right angle first
    where = np.repeat(triangles, 3, 1).ravel(), np.tile(triangles, 3).ravel()

    def assemble(element: np.ndarray) -> scipy.sparse.csc_array:
        return scipy.sparse.csc_array((np.tile(element.ravel(), len(triangles)), where))

    mass = assemble((1 + np.eye(3)) / 24 / (n - 1) ** 2)
    half_step = assemble(np.array([[2, -1, -1], [-1, 1, 0], [-1, 0, 1]]) / 2) * (time / steps / 2)
    solve, u = scipy.sparse.linalg.factorized(mass + half_step), x.ravel()
    for _ in range(steps):
        u = solve(mass @ u - half_step @ u)
    return u.reshape(n, n)
