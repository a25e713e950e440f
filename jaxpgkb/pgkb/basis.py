"""The two bases of pGKB, with the true projections of A and M on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..linear.gsvd import solve_projected
from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Square,
    Vector,
    coefficients,
    combine,
    dot,
    eps,
    literal,
    norm,
    put,
    safe_divisor,
    sqrt,
    where,
)
from ..problem.checks import check_definite
from ..problem.scaled import System
from ..solution import Outcome

_NEGLIGIBLE = 50
"""In multiples of eps: what is left of a vector that orthogonalisation should have removed."""
_REORTHOGONALISE = 0.5**0.5
"""Kahan's test: with less than this share of a vector left, it is orthogonalised again."""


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

        U = jnp.pad((b / safe_divisor(norm(b)))[None], [(0, steps)] + b.ndim * [(0, 0)])
        return Basis(U, zeros(*system.A.in_shape), zeros(steps + 1), zeros(steps + 1), zeros().real)

    @staticmethod
    def for_each(system: System, data: Inexact[Array, "columns *m"], steps: int, turn: Index) -> "Basis":
        """One for each column of data, on the second axis. `turn` counts the loop that this is in."""
        # The zero is traced, or XLA would hoist the zeros out of that loop, as a second copy.
        zero, count = jnp.minimum(turn, 0).astype(data.dtype), len(data)

        def zeros(*shape: int) -> Vector:
            return lax.broadcast(zero, (steps + 1, count, *shape))

        U = put(zeros(*data.shape[1:]), 0, jax.vmap(lambda b: b / safe_divisor(norm(b)))(data))
        return Basis(U, zeros(*system.A.in_shape), zeros(steps + 1), zeros(steps + 1), zeros().real)

    @property
    def H(self) -> Square:
        return self.columns_of_H.T

    @property
    def K(self) -> Square:
        return self.columns_of_K.T + jnp.tril(self.columns_of_K, -1).conj()

    def projections(self, k: Index, new: "Basis") -> tuple[Square, Square]:
        """H and K, once `new` is row k. The long vectors stay where they are."""
        H, K = put(self.columns_of_H, k, new.columns_of_H), put(self.columns_of_K, k, new.columns_of_K)
        small = self._replace(columns_of_H=H, columns_of_K=K)
        return small.H, small.K

    def check(self) -> Outcome:
        """A failure if M is indefinite on W."""
        return check_definite(self.K, self.m_sizes)


def basis_size(m: int, n: int, steps: int) -> int:
    """How many numbers a `Basis` holds."""
    return (steps + 1) * (m + n + 2 * steps + 3)


def negligible(x: Scalar, against: Scalar) -> Flag:
    return ~(jnp.abs(x) > _NEGLIGIBLE * eps(x) * against)


def orthogonalise(system: System, W: Vector, s: Vector, alpha: Scalar) -> tuple[Vector, Scalar]:
    """s made G-orthogonal to a G-orthonormal W, and the G-norm that it had."""
    Gs = system.normal(s, alpha)
    return s - combine(coefficients(W, Gs), W), sqrt(dot(s, Gs))


def normalise(system: System, s: Vector, alpha: Scalar, before: Scalar) -> tuple[Vector, Vector, Vector, Flag]:
    """w = s / sqrt(s'Gs), A w, M w, and whether s is in a null space that A and M share.

    The vectors are zero if it is, or if s is only the rounding error of a vector of norm `before`.
    """
    As, Ms = system.A.mv(s), system.M.mv(s)
    seen, penalised = dot(As, As), jnp.abs(dot(s, Ms))  # an indefinite M has to show in K
    length = sqrt(seen + alpha * penalised)
    shared = seen + system.scale * penalised < eps(s) * dot(s, s)
    factor = where(negligible(length, before) | shared, 0, 1 / safe_divisor(length))
    return factor * s, factor * As, factor * Ms, shared


def project_out(basis: Basis, Aw: Vector) -> tuple[Vector, Inexact[Array, " k"]]:
    """r = A w - U h, orthogonal to U, and h. Gram-Schmidt runs twice, which is enough."""

    def once(_: int, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        overlap = coefficients(basis.U, carry[0])
        return carry[0] - combine(overlap, basis.U), carry[1] + overlap

    return lax.fori_loop(0, 2, once, (Aw, jnp.zeros_like(basis.H[0])))


def new_row(system: System, W: Vector, k: Index, w: Vector, Mw: Vector, r: Vector, h: Vector) -> Basis:
    """Row k: w, u = r / |r|, and their columns of H and K."""
    beta = norm(r)
    beta = where(negligible(beta, norm(h)), 0, beta)
    u, column_of_K = where(beta == 0, 0, r / safe_divisor(beta)), put(coefficients(W, Mw), k, dot(w, Mw))
    return Basis(u, w, put(h, k, beta), column_of_K, system.m_norm * dot(w, w))


class _Direction(NamedTuple):
    """A s = U h + r."""

    s: Vector
    Ms: Vector
    r: Vector
    h: Inexact[Array, " k"]

    def length(self, alpha: Scalar) -> Scalar:
        return sqrt(dot(self.r, self.r) + dot(self.h, self.h) + alpha * jnp.abs(dot(self.s, self.Ms)))


def row_along(system: System, basis: Basis, k: Index, s: Vector, alpha: Scalar, inverse_gram: LinearMap) -> Basis:
    """Row k from any s. `inverse_gram` solves with W'GW, which is not the identity once alpha has moved.

    A W = U H gives both the overlap of s with W and the image of what is left, so one product with A does, unless
    most of s cancels.
    """

    def sweep(carry: tuple[_Direction, Scalar, Index]) -> tuple[_Direction, Scalar, Index]:
        (s, *_), before, made = carry
        # y = (W'GW)^-1 W'G s, where W'G s = H'h + alpha W'M s; then s -= W y
        old = _Direction(s, system.M.mv(s), *project_out(basis, system.A.mv(s)))
        y = inverse_gram(coefficients(basis.columns_of_H, old.h) + alpha * coefficients(basis.W, old.Ms))
        s = s - combine(y, basis.W)
        new = _Direction(s, system.M.mv(s), old.r, old.h - combine(y, basis.columns_of_H))
        return new, jnp.maximum(before, old.length(alpha)), made + 1

    def unfinished(carry: tuple[_Direction, Scalar, Index]) -> Flag:
        new, before, made = carry
        return (made == 0) | ((made == 1) & (new.length(alpha) < _REORTHOGONALISE * before))

    start = _Direction(s, s, jnp.zeros_like(system.b), jnp.zeros_like(basis.H[0]))
    new, before, _ = lax.while_loop(unfinished, sweep, (start, jnp.zeros_like(alpha), literal(0)))
    factor = where(negligible(new.length(alpha), before), 0, 1 / safe_divisor(new.length(alpha)))
    return new_row(system, basis.W, k, *(factor * v for v in new))


def refinement(system: System, basis: Basis, k: Index, x: Vector, lam: Scalar) -> Vector:
    """What x lacks of the minimiser over the first k vectors of the basis."""
    residual = coefficients(basis.W, system.descent(x, lam)) * (jnp.arange(len(basis.W)) <= k)
    return combine(solve_projected(basis.H, basis.K, k, lam, residual), basis.W)
