"""Approximate inverses of G = A'A + lam M, for any lam."""

import abc
import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..arrays import LinearMap, Scalar, Vector, abs2, eps, nonzero, norm, scattered
from ..closures import Hoisted
from ..operators.base import Known
from ..operators.transforms import Transform
from . import lapack
from .system import System


class Preconditioner(eqx.Module):
    @abc.abstractmethod
    def at(self, lam: Scalar) -> LinearMap: ...

    def refit(self, system: System) -> "Preconditioner":
        """The preconditioner after M has changed."""
        return self


class Given(Preconditioner):
    """A user's function, or none."""

    fn: Hoisted | None

    def at(self, lam: Scalar) -> LinearMap:
        return (lambda r: r) if self.fn is None else self.fn


class Cholesky(Preconditioner):
    """The inverse itself, so that CG is iterative refinement."""

    gram: Inexact[Array, "n n"]
    M: Inexact[Array, "n n"]

    def at(self, lam: Scalar) -> LinearMap:
        G = self.gram + lam * self.M
        # The shift lets a singular G through; CG then removes its effect.
        shift = 4 * len(G) ** 0.5 * eps(G) * jnp.diagonal(G).real
        factor = lapack.cholesky(G + jnp.diag(nonzero(shift)))
        return lambda r: lapack.cholesky_solve(factor, r.ravel()).reshape(r.shape)


_PROBES = 8


def _estimate_diagonal(sample: Callable[[Array], Vector], like: Vector, power: float) -> Float[Array, "*n"]:
    """The mean of |sample|^2, to `power`, flattened as far as its spread could be sampling noise."""
    total = lax.fori_loop(0, _PROBES, lambda i, t: t + abs2(sample(i + 5)), jnp.zeros_like(like.real))
    mean = nonzero(jnp.mean(total))
    logs = jnp.log(total / mean + eps(total) ** 2)
    trust = jnp.maximum(1 - 6 / _PROBES / nonzero(jnp.var(logs)), 0)  # noise alone gives 2 / _PROBES
    relative = jnp.exp(trust * logs)
    return (mean / _PROBES * relative / jnp.mean(relative)) ** power


def _impulse_symbols(apply: LinearMap, like: Vector, transforms: tuple[Transform, ...]) -> list[Vector]:
    response = apply(jnp.zeros_like(like).at[tuple(n // 2 for n in like.shape)].set(1))
    return [transform.symbol(response) for transform in transforms]


def _known(values: list[Known], like: Vector) -> list[Vector] | None:
    """`values` in the shape and precision of `like`, or None if one is unknown."""
    known = [jnp.broadcast_to(v, like.shape).real.astype(like.real.dtype) for v in values if v is not None]
    return known if len(known) == len(values) else None


class Automatic(Preconditioner):
    """A fast transform for what is stationary in G, and its diagonal for what is not.

    A'A and M are each modelled by a diagonal and a symbol. What an operator does not know of itself is
    found from a few products, and the model of A'A is tried on a test vector before it is trusted.
    """

    transforms: tuple[Transform, ...] = eqx.field(static=True)
    choice: Int[Array, ""]
    a_diagonal: Float[Array, "*n"]
    a_symbol: Float[Array, "*n"]
    m_diagonal: Float[Array, "*n"]
    m_symbol: Float[Array, "*n"]

    @staticmethod
    def of(system: System) -> "Automatic":
        A, like = system.A, system.zeros()
        transforms = tuple(basis(A.in_shape) for basis in A.bases)

        def gram(x: Vector) -> Vector:
            return A.rmv(A.mv(x))

        def sample(seed: Array) -> Vector:
            return A.rmv(scattered(A.out_shape, like.dtype, seed)) / system.a_norm

        known = _known([A.gram_diagonal(jnp.ones_like(system.b.real))], like)
        diagonal = known[0] if known else system.a_norm**2 * _estimate_diagonal(sample, like, 1)
        symbols = _known([A.gram_symbol(t) for t in transforms], like) or _impulse_symbols(gram, like, transforms)
        symbols = [jnp.abs(symbol) for symbol in symbols]

        v = scattered(A.in_shape, like.dtype)
        truth = gram(v)
        errors = jnp.stack([norm(truth - t.multiplier(s)(v)) for t, s in zip(transforms, symbols, strict=True)])
        # The cosine basis has no seam, and stays unless the operator really is periodic.
        choice = (errors[-1] < 0.5 * errors[0]).astype(jnp.int32)
        stationary = errors[choice] < 0.8 * norm(truth - diagonal * v)
        # Inverting eigenvalues below the model's error would amplify that error.
        symbol = lax.select_n(choice, *symbols) + 0.2 * errors[choice] / norm(v)
        symbol = jnp.where(stationary, symbol, jnp.mean(diagonal))
        return Automatic(transforms, choice * stationary, diagonal, symbol, diagonal, symbol).refit(system)

    def refit(self, system: System) -> "Automatic":
        M, like = system.M, system.zeros()

        def sample(seed: Array) -> Vector:
            return M.mv(scattered(M.in_shape, like.dtype, seed)) / system.m_norm

        known = _known([M.diagonal()], like)
        diagonal = jnp.abs(known[0]) if known else system.m_norm * _estimate_diagonal(sample, like, 0.5)
        symbols = _known([M.symbol(t) for t in self.transforms], like)
        if symbols is not None:
            symbol = jnp.abs(lax.select_n(self.choice, *symbols))
        else:
            symbol = jnp.abs(lax.select_n(self.choice, *_impulse_symbols(M.mv, like, self.transforms)))
            symbol = symbol / nonzero(jnp.mean(symbol))
            v, root = scattered(M.in_shape, like.dtype), jnp.sqrt(diagonal)
            truth, model = M.mv(v), root * self._multiplier(symbol)(root * v)
            stationary = norm(truth - model) < 0.8 * norm(truth - diagonal * v)
            symbol = jnp.mean(diagonal) * jnp.where(stationary, symbol, 1)
        return dataclasses.replace(self, m_diagonal=diagonal, m_symbol=symbol)

    def _multiplier(self, symbol: Vector) -> LinearMap:
        return functools.partial(lax.switch, self.choice, [t.multiplier(symbol) for t in self.transforms])

    def at(self, lam: Scalar) -> LinearMap:
        def invert(d: Vector) -> Vector:
            return 1 / nonzero(d + 10 * eps(d) * jnp.max(d))

        symbol, diagonal = self.a_symbol + lam * self.m_symbol, self.a_diagonal + lam * self.m_diagonal
        spectral = self._multiplier(invert(symbol))
        # The symbol stands for the mean of the diagonal, and does too little wherever that is far lower.
        shifted = diagonal + (jnp.max(self.a_symbol) - jnp.mean(self.a_symbol))
        excess = jnp.maximum(invert(shifted) - invert(jnp.mean(shifted)), 0)
        jacobi = 1 / jnp.where(diagonal > 0, diagonal, nonzero(jnp.max(diagonal)))
        worthwhile = jnp.max(symbol) > 8 * jnp.min(symbol)
        return jax.jit(lambda r: lax.cond(worthwhile, lambda: spectral(r) + excess * r, lambda: jacobi * r))
