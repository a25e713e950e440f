"""Dense references in NumPy and SciPy, which share no code with the package."""

import jax
import numpy as np
import scipy.linalg
import scipy.optimize


def difference(n, order=1):
    return np.diff(np.eye(n), order, axis=0)


def blur(n=32, seed=0, noise=0.01):
    """A, b and M of a small Gaussian blur."""
    i = np.arange(n)
    A = np.exp(-((i[:, None] - i) ** 2) / 8)
    A /= A.sum(1, keepdims=True)
    b = A @ np.sin(np.pi * i / (n - 1)) + noise * np.random.default_rng(seed).standard_normal(n)
    return A, b, difference(n).T @ difference(n)


def tikhonov(A, b, M, lam):
    return np.linalg.solve(A.conj().T @ A + lam * M, A.conj().T @ b)


def dof(A, M, lam):
    return np.trace(np.linalg.solve(A.conj().T @ A + lam * M, A.conj().T @ A)).real


def gcv(A, b, M, lam):
    return len(b) * np.linalg.norm(A @ tikhonov(A, b, M, lam) - b) ** 2 / (len(b) - dof(A, M, lam)) ** 2


def default_slopes(A, b, M, lam):
    """The textbook's, the prior's and the modified one, as docs/method.md gives them. The rule takes the median."""
    m = len(b)

    def values(t):
        x, d = tikhonov(A, b, M, np.exp(t[0])), dof(A, M, np.exp(t[0]))
        misfit = np.sum((A @ x - b) ** 2)
        guard = np.exp(40 * np.arctan(d / 12) / m) * (1 + (5 / (m - d)) ** 2) ** 2
        return np.array([np.log(misfit / (m - d) ** 2 * guard), np.log(misfit), d, np.exp(t[0]) * x @ M @ x / misfit])

    (*_, d, ratio), (textbook, growth, gain, _) = values(np.log([lam])), finite_difference(values, np.log([lam]), 1e-2)
    smooth, loss = 1 / (1 + (20 * d / m) ** 2 + (d / 50) ** 2), -gain[0]
    u = 1 / (1 + (60 / d) ** 4) / (1 + (loss * m / (0.55 * d * (m - d))) ** 8)
    prior = 2 * (0.55 * smooth + (1 - smooth) * (1.2 - 0.35 * u)) * ratio * loss / d - growth[0]
    charge = 2 * loss**3 / (loss**2 + 1.5**2) / (m - d)
    return (
        np.array([textbook[0], prior, textbook[0] - (2 + 6 * smooth) * charge])
        - 2 * u * (4 * loss**2 + 1) ** -0.25 * charge
    )


def default_lambda(A, b, M, low=1e-5, high=1e3):
    """Where that median crosses zero upwards, which it must do just once; and which of the three it is there."""

    def slope(t):
        return np.median(default_slopes(A, b, M, np.exp(t)))

    grid = np.linspace(np.log(low), np.log(high), 30)
    (i,) = np.flatnonzero(np.diff(np.sign([slope(t) for t in grid])) > 0)
    lam = np.exp(scipy.optimize.brentq(slope, grid[i], grid[i + 1]))
    return lam, ("textbook", "prior", "modified")[np.argmin(np.abs(default_slopes(A, b, M, lam)))]


def minus_log_evidence(A, b, M, lam):
    """Per datum, with a flat prior on the null space of M and the best noise level."""
    values, x, parts = np.linalg.eigvalsh(M), tikhonov(A, b, M, lam), 1 + np.iscomplexobj(b)
    values = values[values > 1e-12 * values[-1]]
    count, least = len(b) - len(M) + len(values), np.vdot(b, b - A @ x).real
    determinant = np.linalg.slogdet(A.conj().T @ A + lam * M)[1] - np.sum(np.log(lam * values))
    return parts * (count * (np.log(2 * np.pi * least / count / parts) + 1) + determinant) / (2 * len(b))


def minimiser(fn, low=1e-6, high=1e4):
    grid = np.linspace(np.log(low), np.log(high), 200)
    i = np.argmin([fn(np.exp(t)) for t in grid])
    span = grid[max(i - 1, 0)], grid[min(i + 1, 199)]
    return np.exp(scipy.optimize.minimize_scalar(lambda t: fn(np.exp(t)), bounds=span, options={"xatol": 1e-9}).x)


def minimum(objective, start):
    """A local minimiser, by SciPy's trust-region Newton method. JAX only differentiates the `objective`."""
    value, gradient, hessian = map(jax.jit, (objective, jax.grad(objective), jax.hessian(objective)))
    return scipy.optimize.minimize(value, start, method="trust-exact", jac=gradient, hess=hessian, tol=1e-12).x


def gsvd(A, M, alpha):
    """xi, decreasing, and Z with A'A Z = G Z diag(xi) and Z'GZ = I."""
    xi, Z = scipy.linalg.eigh(A.T @ A, A.T @ A + alpha * M)
    return xi[::-1], Z[:, ::-1]


def bounded(A, b, L, lam, lower, upper):
    stacked, rhs = np.vstack([A, np.sqrt(lam) * L]), np.r_[b, np.zeros(len(L))]
    return scipy.optimize.lsq_linear(stacked, rhs, (lower, upper), method="bvls", tol=1e-15, max_iter=5000).x


def error(x, reference):
    return np.linalg.norm(np.asarray(x) - reference) / np.linalg.norm(reference)


def finite_difference(fn, t, h=1e-4):
    """The gradient of `fn` at t, to fourth order."""

    def partial(e):
        return (8 * (fn(t + h * e) - fn(t - h * e)) - fn(t + 2 * h * e) + fn(t - 2 * h * e)) / (12 * h)

    return np.array([partial(e) for e in np.eye(len(t))]).T
