"""The features that are more than one solve. Each function takes a size, and gives our program and the user's."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpgkb as pg

from .. import modl
from . import by_hand
from .solves import PSF, noisy, scene

Pair = tuple[Callable[[], Any], Callable[[], Any]]
TRAINING_STEPS = 8
"""With these, the gradient through weighted total variation is as near the converged one as that of the user's."""


def jitted(fn: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    compiled = eqx.filter_jit(fn)
    return lambda: compiled(*arguments)


def _matrices(n: int) -> tuple[Any, Any, Any]:
    p = pg.problems.phillips(n)
    A = jnp.asarray(pg.as_operator(p.A).to_dense())
    return A, noisy(A @ p.x_true), pg.GradientPenalty(n)


def error_bars(n: int) -> Pair:
    (A, b, M), lam = _matrices(n), 3.0

    def theirs(A: Any, b: Any) -> Any:
        inverse = jnp.linalg.inv(A.T @ A + lam * M.to_dense())
        x, dof = inverse @ (A.T @ b), jnp.sum(inverse * (A.T @ A))
        return jnp.sqrt(jnp.diag(inverse) / (n - dof)) * jnp.linalg.norm(A @ x - b)

    return lambda: pg.posterior(A, b, M, pg.Tikhonov(pg.Fixed(lam)), throw=False).std, jitted(theirs, A, b)


def two_lambdas(n: int) -> Pair:
    """The user tries a grid of 12 by 12."""
    A, b, M = _matrices(n)
    parts = M.to_dense(), jnp.eye(n)

    def theirs(A: Any, b: Any) -> Any:
        def evidence(lam: Any) -> Any:
            penalty = lam[0] * parts[0] + lam[1] * parts[1]
            G = A.T @ A + penalty
            least = b @ b - (A.T @ b) @ jnp.linalg.solve(G, A.T @ b)
            return n * jnp.log(least) + jnp.linalg.slogdet(G)[1] - jnp.linalg.slogdet(penalty)[1]

        grid = jnp.stack(jnp.meshgrid(*2 * [jnp.logspace(-4, 3, 12)]), -1).reshape(-1, 2)
        return grid[jnp.nanargmin(jax.lax.map(evidence, grid))]

    both, solver = pg.Penalties(M, pg.Identity(n)), pg.Tikhonov(pg.Evidence())
    return lambda: pg.solve(A, b, both, solver, throw=False).lam, jitted(theirs, A, b)


def gradient_in_weights(side: int) -> Pair:
    """At a known lambda."""
    A, truth = pg.Convolution(PSF, (side, side)), scene(side)
    b, lam = noisy(A @ truth), 3e-3

    def gradient(solve: Callable[[Any], Any]) -> Callable[[], Any]:
        def loss(weights: Any) -> Any:
            return jnp.mean((solve(pg.GradientPenalty(truth.shape, weights=weights)) - truth) ** 2)

        return jitted(jax.grad(loss), jnp.ones_like(truth))

    ours = gradient(lambda M: pg.solve(A, b, M, pg.Tikhonov(pg.Fixed(lam)), throw=False).x)
    return ours, gradient(lambda M: by_hand.textbook_cg(A, b, M, lam))


def gradient_of_deblur(side: int) -> Pair:
    """Ours includes the change in lambda. The user differentiates 100 primal-dual steps at a known lambda."""
    A = pg.Convolution(PSF, (side, side), "unknown")
    b = noisy(A @ scene(A.in_shape[0]))
    ours = jax.grad(lambda b: jnp.sum(pg.deblur(b, PSF, throw=False).x ** 2))
    theirs = jax.grad(lambda b: jnp.sum(by_hand.primal_dual(A, b, [by_hand.differences], 1e-3, 100) ** 2))
    return jitted(ours, b), jitted(theirs, b)


def map_gradient(side: int, denoise: Callable[[Any, Any], Any]) -> Callable[[], Any]:
    """That of a small network which gives total variation its weights, on a batch of 8."""
    truth = jnp.stack([np.rot90(scene(2 * side), k)[j * side :, :side][:side] for k in range(4) for j in range(2)])

    def loss(network: Any, b: Any) -> Any:
        weights = jax.vmap(lambda one: 0.1 * jax.nn.softplus(network(one[None])[0]))(b)
        return jnp.mean((jax.vmap(denoise)(b, weights) - truth) ** 2)

    return jitted(eqx.filter_grad(loss), eqx.nn.Conv2d(1, 1, 3, padding=1, key=jax.random.key(0)), noisy(truth, 0.15))


def with_weights(solver: pg.Tikhonov) -> Callable[[Any, Any], Any]:
    return lambda b, w: pg.solve(pg.Identity(b.shape), b, pg.TotalVariation(b.shape, weights=w), solver, throw=False).x


def weighted_variation(side: int) -> Pair:
    ours = with_weights(pg.Tikhonov(pg.Fixed(1.0), steps=TRAINING_STEPS))
    return map_gradient(side, ours), map_gradient(side, by_hand.unrolled_denoising)


def unrolled_network(side: int) -> Pair:
    return modl.training_step(pg.DataConsistency.__call__, side), modl.training_step(modl.by_hand, side)


PROGRAMS: dict[str, tuple[Callable[[int], Pair], int, int]] = {
    "`posterior`, unknowns": (error_bars, 100, 1000),
    "Two lambdas by `Evidence`, unknowns": (two_lambdas, 60, 300),
    "The gradient in the weights of M": (gradient_in_weights, 72, 320),
    "The gradient of `deblur`": (gradient_of_deblur, 100, 240),
    "Training weighted total variation": (weighted_variation, 48, 160),
    "Training with `DataConsistency`": (unrolled_network, 48, 160),
}
