"""The two bases of pGKB, with the true projections of A and M on them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ..arrays import Flag, Scalar, Vector, coefficients, combine, constant, dot, eps, headroom, nonzero, norm, sqrt
from ..status import Code, Outcome, flag
from . import lapack
from .system import System

Index = Int[Array, ""]
Square = Inexact[Array, "k k"]


def check_definite(K: Square, sizes: Float[Array, " k"]) -> Outcome:
    """A failure if K has an eigenvalue more negative than rounding in rows of these `sizes` explains."""
    K, root = constant((K, jnp.sqrt(nonzero(sizes))))
    shifted = K / root / root[:, None] + max(1e-7, 1e3 * eps(K)) * jnp.eye(len(K), dtype=K.dtype)
    return flag(jnp.all(jnp.isfinite(K)) & ~jnp.all(jnp.isfinite(lapack.cholesky(shifted))), Code.INDEFINITE_M)


class Basis(NamedTuple):
    """Step k writes row k of each array; rows not yet written are zero.

    Row k holds u_{k+1} and w_k, so row 0 holds u_1 and w_0 = 0. A W = U H and K = W'MW hold however
    inexactly the w were found. With exact solves, H is the paper's bidiagonal B.
    """

    U: Inexact[Array, "k *m"]
    W: Inexact[Array, "k *n"]
    columns_of_H: Square
    columns_of_K: Square
    """Down to the diagonal."""
    m_sizes: Float[Array, " k"]
    """|M| |w|^2: the size against which an entry of K is rounding error."""

    @staticmethod
    def start(system: System, b: Vector, steps: int) -> "Basis":
        def zeros(*shape: int) -> Vector:
            return jnp.zeros((steps + 1, *shape), b.dtype)

        U = zeros(*b.shape).at[0].set(b / nonzero(norm(b)))
        return Basis(U, zeros(*system.A.in_shape), zeros(steps + 1), zeros(steps + 1), zeros().real)

    @property
    def H(self) -> Square:
        return self.columns_of_H.T

    @property
    def K(self) -> Square:
        return self.columns_of_K.T + jnp.tril(self.columns_of_K, -1).conj()

    def check(self) -> Outcome:
        """A failure if M is indefinite on W."""
        return check_definite(self.K, self.m_sizes)


def basis_size(m: int, n: int, steps: int) -> int:
    """How many numbers a `Basis` holds."""
    return (steps + 1) * (m + n + 2 * steps + 3)


def negligible(x: Scalar, against: Scalar) -> Flag:
    return ~(jnp.abs(x) > 50 * eps(x) * against)


def orthogonalise(
    system: System, W: Vector, s: Vector, alpha: Scalar, inverse_gram: Square | None = None
) -> tuple[Vector, Scalar]:
    """s made G-orthogonal to W, and the G-norm that it had.

    `inverse_gram` is (W'GW)^-1, needed once alpha has moved and W is no longer G-orthonormal.
    """
    Gs = system.normal(s, alpha)
    overlap = coefficients(W, Gs)
    return s - combine(overlap if inverse_gram is None else combine(overlap, inverse_gram.T), W), sqrt(dot(s, Gs))


def extend(
    system: System, basis: Basis, k: Index, s: Vector, alpha: Scalar, inverse_gram: Square | None = None
) -> tuple[Basis, Flag]:
    """Row k of the basis from the direction s, and whether s held anything new."""
    A, M, U, W = system.A, system.M, basis.U, basis.W

    # w: s made G-orthogonal to W, of G-norm 1.
    w, before = orthogonalise(system, W, s / headroom(s), alpha, inverse_gram)
    Aw, Mw = A.mv(w), M.mv(w)
    length = sqrt(dot(Aw, Aw) + alpha * jnp.abs(dot(w, Mw)))  # an indefinite M has to show in K
    new = ~negligible(length, before)
    w, Aw, Mw = (jnp.where(new, v / nonzero(length), 0) for v in (w, Aw, Mw))

    # u: A w made orthogonal to U, twice, of norm 1.
    r, h = Aw, jnp.zeros(len(U), U.dtype)
    for _ in range(2):
        overlap = coefficients(U, r)
        r, h = r - combine(overlap, U), h + overlap
    beta = norm(r)
    spent = negligible(beta, norm(h))
    u = jnp.where(spent, 0, r / nonzero(beta))

    h = h.at[k].set(jnp.where(spent, 0, beta))
    m_size = (jnp.sqrt(system.m_norm) * norm(w)) ** 2
    return Basis(u, w, h, coefficients(W, Mw).at[k].set(dot(w, Mw)), m_size), new
