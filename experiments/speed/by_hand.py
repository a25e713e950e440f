"""The short programs that a user would write in JAX. Each iteration takes a number of steps, which may be traced."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

import jaxpgkb as pg

Map = Callable[[Any], Any]


def textbook_cg(A: pg.Operator, b: Any, M: pg.Operator, lam: Any, tol: float = 1e-5, steps: Any = None) -> Any:
    A = A.prepared()
    return cg(lambda x: A.rmv(A.mv(x)) + lam * M.mv(x), A.rmv(b), tol=tol, maxiter=steps)[0]


def dense(A: Any, b: Any, M: Any, lam: Any) -> Any:
    """For each row of b."""
    return jnp.linalg.solve(A.T @ A + lam * M, A.T @ b.T).T


def wiener(psf: Any, b: Any, lam: Any) -> Any:
    """For a periodic blur, with the identity as M."""
    padded = jnp.pad(psf, [(0, n - k) for n, k in zip(b.shape, psf.shape, strict=True)])
    H = jnp.fft.rfft2(jnp.roll(padded, [-(k // 2) for k in psf.shape], (0, 1)))
    return jnp.fft.irfft2(H.conj() * jnp.fft.rfft2(b) / (jnp.abs(H) ** 2 + lam), b.shape)


def differences(x: Any) -> Any:
    return jnp.stack([jnp.diff(x, axis=a, append=lax.slice_in_dim(x, -1, None, axis=a)) for a in range(x.ndim)])


def adjoint(fn: Map, like: Any) -> Map:
    transpose = jax.linear_transpose(fn, like)
    return lambda y: transpose(y.conj())[0].conj()


def squared_norm(A: pg.Operator, like: Any) -> Any:
    def power(_: Any, v: Any) -> Any:
        return A.rmv(A.mv(v / jnp.linalg.norm(v)))

    return 1.1 * jnp.linalg.norm(lax.fori_loop(0, 6, power, like + 1))


def primal_dual(A: pg.Operator, b: Any, maps: Sequence[Map], lam: Any, steps: Any, lowest: float | None = None) -> Any:
    """Chambolle and Pock's method for |Ax - b|^2 / 2 + lam times the sum of |K x| over the `maps` K."""
    A = A.prepared()
    norm = squared_norm(A, x := A.rmv(b))
    x, adjoints = x / norm, [adjoint(K, x) for K in maps]
    tau, sigma, sigma_k = 2 / norm, 0.25, norm / 32 / len(maps)

    def step(_: Any, carry: Any) -> Any:
        x, ahead, y, fluxes = carry
        y = (y + sigma * (A.mv(ahead) - b)) / (1 + sigma)
        fluxes = [p + sigma_k * K(ahead) for p, K in zip(fluxes, maps, strict=True)]
        fluxes = [p / jnp.sqrt(jnp.maximum(sum((q * q.conj()).real for q in p) / lam**2, 1)) for p in fluxes]
        new = x - tau * (A.rmv(y) + sum(back(p) for back, p in zip(adjoints, fluxes, strict=True)))
        new = new if lowest is None else jnp.maximum(new, lowest)
        return new, 2 * new - x, y, fluxes

    return lax.fori_loop(0, steps, step, (x, x, 0 * b, [0 * K(x) for K in maps]))[0]


def accelerated(step: Map, start: Any, steps: Any) -> Any:
    """Nesterov's method, and with a proximal map in the `step`, FISTA."""

    def advance(k: Any, carry: Any) -> Any:
        x, ahead = carry
        new = step(ahead)
        return new, new + k / (k + 3) * (new - x)

    return lax.fori_loop(0, steps, advance, (start, start))[0]


def gradient_descent(A: pg.Operator, b: Any, slope: Map, lam: Any, steps: Any) -> Any:
    """For a blur that keeps the mean, and a prior of which `slope` is half the gradient."""
    A, noise = A.prepared(), 1e-3 * jax.random.normal(jax.random.key(0), b.shape)
    stiffness = 2 * jnp.linalg.norm(slope(A.rmv(b) + noise) - slope(A.rmv(b))) / jnp.linalg.norm(noise)
    return accelerated(lambda x: x - (A.rmv(A.mv(x) - b) + lam * slope(x)) / (1 + lam * stiffness), b, steps)


def fista(A: pg.Operator, b: Any, lam: Any, steps: Any) -> Any:
    A = A.prepared()
    norm = squared_norm(A, b)

    def step(x: Any) -> Any:
        x -= A.rmv(A.mv(x) - b) / norm
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - lam / norm, 0)

    return accelerated(step, 0 * b, steps)


def richardson_lucy(A: pg.Operator, b: Any, lam: Any, steps: Any) -> Any:
    """With total variation, one step late (Dey et al., 2006)."""
    A, back = A.prepared(), adjoint(differences, b)

    def step(_: Any, x: Any) -> Any:
        g = differences(x)
        curvature = back(g / jnp.sqrt(sum(g**2) + (0.01 * jnp.std(b)) ** 2))
        return x * A.rmv(b / jnp.maximum(A.mv(x), 1e-6)) / jnp.maximum(1 + lam * curvature, 0.1)

    return lax.fori_loop(0, steps, step, jnp.full_like(b, jnp.mean(b)))


def reweighted(A: pg.Operator, b: Any, M: pg.Operator, lam: Any, steps: Any) -> Any:
    """Least squares with Cauchy's weights, and ten steps of CG for each set of weights."""
    A = A.prepared()

    def step(_: Any, x: Any) -> Any:
        residual = b - A.mv(x)
        w = 1 / (1 + (residual / (3.5 * jnp.median(jnp.abs(residual)))) ** 2)
        return cg(lambda v: A.rmv(w * A.mv(v)) + lam * M.mv(v), A.rmv(w * b), x, maxiter=10)[0]

    return lax.fori_loop(0, steps, step, A.rmv(b))


def gauss_newton(f: Map, b: Any, M: pg.Operator, lam: Any, steps: Any) -> Any:
    def step(_: Any, x: Any) -> Any:
        value, J = jax.linearize(f, x)
        back = adjoint(J, x)
        return x + cg(lambda v: back(J(v)) + lam * M.mv(v), back(b - value) - lam * M.mv(x), tol=0.01, maxiter=50)[0]

    return lax.fori_loop(0, steps, step, jnp.zeros(M.in_shape))


def unrolled_denoising(b: Any, lam: Any, steps: int = 64) -> Any:
    """Chambolle and Pock's method for total variation with a lambda at each pixel, differentiated as it stands."""
    back, tau, sigma = adjoint(differences, b), 0.1, 1.25

    def step(carry: Any, _: None) -> tuple[Any, None]:
        x, ahead, p = carry
        p += sigma * differences(ahead)
        p *= lax.rsqrt(jnp.maximum(sum(p**2) / lam**2, 1))
        new = (x + tau * (b - back(p))) / (1 + tau)
        return (new, 2 * new - x, p), None

    return lax.scan(step, (b, b, 0 * differences(b)), length=steps)[0][0]
