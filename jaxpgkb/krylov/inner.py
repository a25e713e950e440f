"""Solves with G = A'A + lam M."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
from jax import lax

from ..arrays import Flag, LinearMap, Scalar, Vector, constant, eps, headroom, magnitude, nonzero, norm, select
from ..closures import Hoisted
from ..limits import count, number, require_memory
from ..operators.functions import ArrayCallable
from .preconditioners import Automatic, Cholesky, Given, Preconditioner
from .system import System


class CG(eqx.Module):
    """Inner solves by preconditioned conjugate gradients, on `jax.scipy.sparse.linalg.cg`.

    `rtol` is the relative residual: by default 1e-6 in `SPR` and `Hybrid` (1e-4 in float32), and 0.1 in
    `Tikhonov`. `preconditioner` is "auto", None, or a function that approximates r -> G^-1 r. Under
    differentiation both limits give way to ones tight enough for a right gradient.
    """

    rtol: Scalar | None
    max_steps: int | None = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)
    function: ArrayCallable | None

    def __init__(
        self,
        rtol: Any = None,
        max_steps: int | None = None,
        preconditioner: Literal["auto"] | Callable[[Vector], Vector] | None = "auto",
    ) -> None:
        self.automatic = isinstance(preconditioner, str) and preconditioner == "auto"
        if not (self.automatic or preconditioner is None or callable(preconditioner)):
            raise ValueError(f'preconditioner must be "auto", None or a function, not {preconditioner!r}.')
        self.rtol = None if rtol is None else number("rtol", rtol, zero=True)
        self.max_steps = None if max_steps is None else count("max_steps", max_steps)
        self.function = ArrayCallable(preconditioner) if callable(preconditioner) else None

    def prepare(self, system: System) -> Preconditioner:
        if self.automatic:
            return Automatic.of(constant(system))
        fn = self.function
        return Given(None if fn is None else constant(Hoisted(lambda r: fn(r).astype(r.dtype), system.zeros())))


class Direct(eqx.Module):
    """Inner solves by dense factorisation, exact to rounding. A and M are formed as matrices."""

    def prepare(self, system: System) -> Preconditioner:
        A, M = dense_pair(constant(system))
        return Cholesky(jnp.matmul(A.conj().T, A, precision="highest"), M)


def dense_pair(system: System) -> tuple[Vector, Vector]:
    """A and M as matrices."""
    (m, n), dtype = system.A.shape, system.b.dtype
    require_memory(f"Direct() on a {m} x {n} problem", 3 * m * n + 6 * n * n, dtype, "Use inner=CG().")
    return system.A.to_dense(dtype), system.M.to_dense(dtype)


def is_small(system: System, limit: int) -> bool:
    m, n = system.A.shape
    return n <= limit and m * n <= 2**25


def default_inner(system: System, limit: int | None = None) -> CG | Direct:
    """`Direct` if A and M are explicit and have at most `limit` unknowns, otherwise `CG`."""
    limit = limit or (2048 if system.A.stored else 512)
    return Direct() if system.A.explicit and system.M.explicit and is_small(system, limit) else CG()


class Inner(NamedTuple):
    """An inner solver, made ready for one system."""

    method: CG | Direct
    preconditioner: Preconditioner

    @staticmethod
    def of(system: System, method: CG | Direct | None) -> "Inner":
        method = method or default_inner(system)
        return Inner(method, method.prepare(system))


def _split(x: Vector) -> Any:
    return (x.real, x.imag) if jnp.iscomplexobj(x) else x


def _join(x: Any) -> Vector:
    return lax.complex(*x) if isinstance(x, tuple) else x


def _on_pairs(fn: LinearMap) -> Callable[[Any], Any]:
    """A Hermitian map is a symmetric one on (real, imaginary) pairs, so JAX never has to transpose it."""
    return lambda x: _split(fn(_join(x)))


def cg(G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, max_steps: Any) -> Vector:
    """One unchecked run of CG, rescaled so that it works at any size of `rhs`."""
    scale = headroom(rhs)
    x, _ = jax.scipy.sparse.linalg.cg(
        _on_pairs(G), _split(rhs / scale), tol=rtol, maxiter=max_steps, M=_on_pairs(precondition)
    )
    return scale * _join(x)


def patience(x: Vector) -> int:
    """CG steps to allow when the answer has to be right. Rounding makes n too few."""
    return min(20 * x.size + 100, 20_000)


def checked_solve(
    G: LinearMap, rhs: Vector, precondition: LinearMap, g_norm: Scalar, rtol: Any, max_steps: Any, strict: Any
) -> tuple[Vector, Flag]:
    """G^-1 rhs and whether its true residual is small, differentiable as the exact solve.

    If `strict`, a solve that fails gives NaN, in the derivative too, rather than a plausible number.
    """

    def solve(_: Any, pairs: Any) -> tuple[Any, Scalar]:
        scale = magnitude(_join(pairs))
        b = _join(pairs) / scale
        size = norm(b)

        def goal(x: Vector, slack: float) -> Scalar:
            return rtol * size + slack * eps(b) * g_norm * norm(x)

        def unfinished(state: tuple[Vector, Vector, Any, Any]) -> Flag:
            x, r, runs, improved = state
            return (norm(r) > goal(x, 4)) & improved & (runs < 4)

        def run(state: tuple[Vector, Vector, Any, Any]) -> tuple[Vector, Vector, Any, Any]:
            x, r, runs, _ = state
            tolerance = jnp.maximum(0.9 * rtol * size / nonzero(norm(r)), 4 * eps(b))
            new = x + cg(G, r, precondition, tolerance, max_steps)
            residual = b - G(new)
            x, r_new = select((norm(residual) < norm(r)) | (runs == 0), (new, residual), (x, r))
            # A run that the caller cut short is not repeated; one spoilt by rounding is.
            return x, r_new, runs + 1, (norm(r_new) < 0.5 * norm(r)) & (max_steps >= patience(b))

        x, r, _, _ = lax.while_loop(unfinished, run, (jnp.zeros_like(b), b, jnp.int32(0), jnp.bool_(True)))
        rounding = jnp.minimum(goal(x, 100), (eps(b) ** 0.25) * size)
        good = norm(r) <= jnp.maximum(10 * rtol * size, rounding)
        return _split(jnp.where(good | ~strict, scale * x, jnp.nan)), good.astype(size.dtype)

    x, good = lax.custom_linear_solve(_on_pairs(G), _split(rhs), solve, symmetric=True, has_aux=True)
    return _join(x), good > 0
