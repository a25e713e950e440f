"""`jax.scipy.sparse.linalg.cg`, made safe: JAX's own reports nothing, and returns zeros for a NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
from jax import lax

from ..model.system import System
from ..plumbing.arrays import Flag, Index, LinearMap, Scalar, Vector, dot, eps, norm, overflow_scale, safe_divisor
from ..plumbing.widths import widths

_RUNS = 4
"""CG's recursive residual drifts from the true one. A run or two more, from the true one, removes that."""
_ATTAINABLE, _ACCEPTABLE = 4, 100
"""The residual that a solve aims for, and that it may be left with, in multiples of eps |G| |x|."""
_NEAR_MISS = 10
"""A solve counts as good within this factor of its tolerance."""
_ROUGH_GAIN, _ROUGH_STEPS = 0.3, 8
"""A rough solve ends once an iteration gains under this share of all so far, or after so many."""


def _split(x: Vector) -> Any:
    return (x.real, x.imag) if jnp.iscomplexobj(x) else x


def _join(x: Any) -> Vector:
    return lax.complex(*x) if isinstance(x, tuple) else x


def _on_pairs(fn: LinearMap) -> Callable[[Any], Any]:
    """A Hermitian map is a symmetric one on (real, imaginary) pairs, so JAX never has to transpose it.

    JAX traces the map several times. The jit makes all but the first free.
    """
    return jax.jit(lambda x: _split(fn(_join(x))))


def cg(G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, max_steps: Any) -> Vector:
    """One unchecked run of CG."""
    size = safe_divisor(norm(rhs))  # a small residual would underflow in CG's inner products

    def product(x: Vector) -> Vector:  # JAX starts with the product of zero
        return lax.cond(dot(x, x) != 0, G, jnp.zeros_like, x) if widths().skips else G(x)

    x, _ = jax.scipy.sparse.linalg.cg(
        _on_pairs(product), _split(rhs / size), tol=rtol, maxiter=max_steps, M=_on_pairs(precondition)
    )
    return size * _join(x)


class _Rough(NamedTuple):
    dx: Vector
    image: Vector
    direction: Vector
    energy: Scalar
    gain: Scalar
    """By how much the last iteration lowered the objective."""
    total: Scalar
    made: Index


def rough_step(
    system: System, lam: Scalar, precondition: LinearMap, y: Vector, r: Vector
) -> tuple[Vector, Vector, Scalar]:
    """A `Stepper`. This CG keeps A dx, so k iterations take k pairs of products, where JAX's would take k + 1."""
    A, M = system.A, system.M

    def iterate(old: _Rough) -> _Rough:
        # s = P (A'y + r - G dx);  p = s + (r's / its last value) p;  dx += (r's / p'Gp) p
        residual = A.rmv(y - old.image) + r - lam * M.mv(old.dx)
        s = precondition(residual)
        energy = dot(residual, s)
        p = s + energy / safe_divisor(old.energy) * old.direction
        Ap = A.mv(p)
        length = energy / safe_divisor(dot(Ap, Ap) + lam * dot(p, M.mv(p)))
        gain = length * energy
        return _Rough(old.dx + length * p, old.image + length * Ap, p, energy, gain, old.total + gain, old.made + 1)

    def unfinished(cg: _Rough) -> Flag:
        return (cg.made == 0) | ((cg.gain > _ROUGH_GAIN * cg.total) & (cg.made < _ROUGH_STEPS))

    zeros, zero = jnp.zeros_like(r), jnp.zeros_like(lam)
    end = lax.while_loop(unfinished, iterate, _Rough(zeros, jnp.zeros_like(y), zeros, zero, zero, zero, jnp.int32(0)))
    return end.dx, end.image, norm(end.image)


def cg_step_limit(x: Vector) -> int:
    """CG steps to allow when the answer has to be right. Rounding makes n too few."""
    return min(20 * x.size + 100, 20_000)


class _Runs(NamedTuple):
    x: Vector
    r: Vector
    r_norm: Scalar
    rounding: Scalar
    """eps |G| |x|."""
    made: Index
    may_repeat: Flag


def checked_solve(
    G: LinearMap,
    rhs: Vector,
    precondition: LinearMap,
    g_norm: Scalar,
    rtol: Any,
    max_steps: Any,
    strict: Flag,
    exact: bool,
) -> tuple[Vector, Flag]:
    """G^-1 rhs and whether its true residual is small, differentiable as the exact solve.

    If `strict`, a solve that fails gives NaN, in the derivative too, rather than a plausible number. But if
    the preconditioner is `exact`, only rounding in G's products can fail it, and the preconditioner's result stands.
    """
    on_pairs = _on_pairs(G)

    def apply(x: Vector) -> Vector:
        return _join(on_pairs(_split(x)))

    @jax.jit
    def solve(pairs: Any) -> tuple[Any, Scalar]:
        scale = overflow_scale(_join(pairs))  # a cotangent may have any size
        b = _join(pairs) / scale
        size = norm(b)

        def unfinished(runs: _Runs) -> Flag:
            return (runs.r_norm > rtol * size + _ATTAINABLE * runs.rounding) & runs.may_repeat

        def run(runs: _Runs) -> _Runs:
            tolerance = jnp.maximum(0.9 * rtol * size / safe_divisor(runs.r_norm), _ATTAINABLE * eps(b))
            # x += G^-1 (b - G x)
            x = runs.x + cg(apply, runs.r, precondition, tolerance, max_steps)
            r = b - apply(x)
            r_norm, made = norm(r), runs.made + 1
            # A run that the caller cut short is not repeated; one that rounding has limited is.
            may_repeat = (r_norm < runs.r_norm / 2) & (max_steps >= cg_step_limit(b)) & (made < _RUNS)
            return _Runs(x, r, r_norm, eps(b) * g_norm * norm(x), made, may_repeat)

        runs = lax.while_loop(
            unfinished, run, _Runs(jnp.zeros_like(b), b, size, 0 * size, jnp.int32(0), jnp.bool_(True))
        )
        allowance = jnp.minimum(_ACCEPTABLE * runs.rounding, eps(b) ** 0.25 * size)
        good = runs.r_norm <= _NEAR_MISS * rtol * size + allowance
        otherwise = precondition(b) if exact else jnp.where(strict, jnp.nan, runs.x)
        return _split(scale * jnp.where(good, runs.x, otherwise)), good.astype(size.dtype)

    x, good = lax.custom_linear_solve(on_pairs, _split(rhs), lambda _, b: solve(b), symmetric=True, has_aux=True)
    return _join(x), good > 0
