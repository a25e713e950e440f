"""The two bases of pGKB, with the true projections of A and M on them.

U is orthonormal, and each new vector of W is orthonormalised in the inner product of G = A'A + alpha M. The paper's
short recurrence gives A W = U B only if the solves with G are exact. Here all the coefficients of Gram-Schmidt are kept
in a Hessenberg matrix H, so that A W = U H and K = W'MW hold for any W. For x = W y,

    |Ax - b|^2 + lam x'Mx = |H y - beta_1 e_1|^2 + lam y'Ky,

so the projected problem is exact even if the solves are loose.
"""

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
"""What is left of a vector after orthogonalisation is rounding error if it is below this many eps of its norm."""
_REORTHOGONALISE = 0.5**0.5
"""By Kahan's test, a vector is orthogonalised again if less than this share of its norm is left."""


class Basis(NamedTuple):
    """The bases U and W, and the projections H and K. Step k writes row k of each array, and later rows are zero.

    Row k holds u_{k+1} and w_k, so row 0 holds u_1 and w_0 = 0. With exact solves, H is the paper's bidiagonal B.
    """

    U: Inexact[Array, "k *m"]
    W: Inexact[Array, "k *n"]
    columns_of_H: Square
    columns_of_K: Square
    """Each column of the Hermitian K is stored only down to the diagonal."""
    m_sizes: Float[Array, " k"]
    """Each entry is |M| |w|^2, the size against which an entry of K is rounding error."""

    @staticmethod
    def start(system: System, b: Vector, steps: int) -> "Basis":
        """Return a basis with room for `steps` steps that holds only u_1 = b / |b|."""

        def zeros(*shape: int) -> Vector:
            return jnp.zeros((steps + 1, *shape), b.dtype)

        U = jnp.pad((b / safe_divisor(norm(b)))[None], [(0, steps)] + b.ndim * [(0, 0)])
        return Basis(U, zeros(*system.A.in_shape), zeros(steps + 1), zeros(steps + 1), zeros().real)

    @staticmethod
    def for_each(system: System, data: Inexact[Array, "columns *m"], steps: int, turn: Index) -> "Basis":
        """Return a new basis for each column of `data`, stacked on the second axis.

        `turn` is the counter of the loop that calls this function.
        """
        # The zero is traced, or XLA would hoist the zeros out of that loop, as a second copy.
        zero = jnp.minimum(turn, 0).astype(data.dtype)
        count = len(data)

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
        """Return H and K as they are once `new` is row k, without copying U or W."""
        H, K = put(self.columns_of_H, k, new.columns_of_H), put(self.columns_of_K, k, new.columns_of_K)
        small = self._replace(columns_of_H=H, columns_of_K=K)
        return small.H, small.K

    def check(self) -> Outcome:
        """Return a failure if M is indefinite on the span of W."""
        return check_definite(self.K, self.m_sizes)


def basis_size(m: int, n: int, steps: int) -> int:
    """Return how many numbers a `Basis` holds."""
    return (steps + 1) * (m + n + 2 * steps + 3)


def negligible(x: Scalar, against: Scalar) -> Flag:
    """Return whether x is NaN, or only rounding error beside a quantity of the size `against`."""
    return ~(jnp.abs(x) > _NEGLIGIBLE * eps(x) * against)


def orthogonalise(system: System, W: Vector, s: Vector, alpha: Scalar) -> tuple[Vector, Scalar]:
    """Return s made G-orthogonal to a G-orthonormal W, and the G-norm of s before that."""
    Gs = system.normal(s, alpha)
    return s - combine(coefficients(W, Gs), W), sqrt(dot(s, Gs))


def normalise(system: System, s: Vector, alpha: Scalar, before: Scalar) -> tuple[Vector, Vector, Vector, Flag]:
    """Return w = s / sqrt(s'Gs), A w, M w, and whether s is in a null space that A and M share.

    The vectors are zero if s is in that null space, or is only the rounding error of a vector of norm `before`.
    """
    As, Ms = system.A.mv(s), system.M.mv(s)
    squared_image = dot(As, As)
    penalised = jnp.abs(dot(s, Ms))  # The modulus lets the step go on, so that an indefinite M shows in K.
    length = sqrt(squared_image + alpha * penalised)
    shared = squared_image + system.scale * penalised < eps(s) * dot(s, s)
    factor = where(negligible(length, before) | shared, 0, 1 / safe_divisor(length))
    return factor * s, factor * As, factor * Ms, shared


def project_out(basis: Basis, Aw: Vector) -> tuple[Vector, Inexact[Array, " k"]]:
    """Return r = A w - U h, which is orthogonal to U, and h. Gram-Schmidt runs twice, which is enough."""

    def once(_: int, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        r, h = carry
        overlap = coefficients(basis.U, r)
        return r - combine(overlap, basis.U), h + overlap

    return lax.fori_loop(0, 2, once, (Aw, jnp.zeros_like(basis.H[0])))


def new_row(system: System, W: Vector, k: Index, w: Vector, Mw: Vector, r: Vector, h: Vector) -> Basis:
    """Return row k of the basis: w, u = r / |r|, and their columns of H and K."""
    beta = norm(r)
    beta = where(negligible(beta, norm(h)), 0, beta)
    u = where(beta == 0, 0, r / safe_divisor(beta))
    column_of_K = put(coefficients(W, Mw), k, dot(w, Mw))
    return Basis(u, w, put(h, k, beta), column_of_K, system.m_norm * dot(w, w))


class _Direction(NamedTuple):
    """A candidate s for the next vector of W, with M s and the decomposition A s = U h + r."""

    s: Vector
    Ms: Vector
    r: Vector
    h: Inexact[Array, " k"]

    def length(self, alpha: Scalar) -> Scalar:
        """Return the G-norm of s."""
        return sqrt(dot(self.r, self.r) + dot(self.h, self.h) + alpha * jnp.abs(dot(self.s, self.Ms)))


def row_along(system: System, basis: Basis, k: Index, s: Vector, alpha: Scalar, inverse_gram: LinearMap) -> Basis:
    """Return row k of the basis, from any vector s.

    `inverse_gram` solves with W'GW, which is not the identity once alpha has moved. A W = U H gives both the overlap of
    s with W and the image of what is left, so one product with A is enough, unless most of s cancels.
    """

    def sweep(carry: tuple[_Direction, Scalar, Index]) -> tuple[_Direction, Scalar, Index]:
        (s, *_), before, sweeps = carry
        # y = (W'GW)^-1 W'G s, where W'G s = H'h + alpha W'M s; then s -= W y
        old = _Direction(s, system.M.mv(s), *project_out(basis, system.A.mv(s)))
        y = inverse_gram(coefficients(basis.columns_of_H, old.h) + alpha * coefficients(basis.W, old.Ms))
        s = s - combine(y, basis.W)
        new = _Direction(s, system.M.mv(s), old.r, old.h - combine(y, basis.columns_of_H))
        return new, jnp.maximum(before, old.length(alpha)), sweeps + 1

    def unfinished(carry: tuple[_Direction, Scalar, Index]) -> Flag:
        new, before, sweeps = carry
        return (sweeps == 0) | ((sweeps == 1) & (new.length(alpha) < _REORTHOGONALISE * before))

    start = _Direction(s, s, jnp.zeros_like(system.b), jnp.zeros_like(basis.H[0]))
    new, before, _ = lax.while_loop(unfinished, sweep, (start, jnp.zeros_like(alpha), literal(0)))
    factor = where(negligible(new.length(alpha), before), 0, 1 / safe_divisor(new.length(alpha)))
    return new_row(system, basis.W, k, *(factor * v for v in new))


def refinement(system: System, basis: Basis, k: Index, x: Vector, lam: Scalar) -> Vector:
    """Return the correction that takes x to the minimiser over the first k vectors of the basis."""
    residual = coefficients(basis.W, system.descent(x, lam)) * (jnp.arange(len(basis.W)) <= k)
    return combine(solve_projected(basis.H, basis.K, k, lam, residual), basis.W)
