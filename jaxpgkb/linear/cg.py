"""Conjugate gradients, for G x = rhs with G Hermitian and positive definite.

Inside pGKB that is `jax.scipy.sparse.linalg.cg`. It traces G six times and reports nothing, so all other solves take
the loop here, which traces G once and says whether it converged.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Vector,
    dot,
    eps,
    literal,
    norm,
    overflow_scale,
    safe_divisor,
    safe_norm,
    stop_gradient,
    where,
)

_RUNS = 4
"""CG's recursive residual drifts from the true one. A run or two more, from the true one, removes that."""
_ATTAINABLE, _ACCEPTABLE = 4, 100
"""The residual that a checked solve aims for, and that it may be left with, in multiples of eps |G| |x|."""
_NEAR_MISS = 10
"""A solve counts as good within this factor of its tolerance."""
_DAMPING_GROWTH = 2
"""The least factor on the damping from one run to the next."""
_MOST_DAMPING = 1e6
"""Beside the norm of G. Only products that are not finite drive the damping this far, and x is then NaN."""


def step_limit(x: Vector) -> int:
    """The steps to allow when the answer has to be right. Rounding makes n too few."""
    return min(20 * x.size + 100, 20_000)


class _Iteration(NamedTuple):
    x: Vector
    r: Vector
    p: Vector
    energy: Scalar
    """r'P r, for the r that made p."""
    curvature: Scalar
    """p'G p."""
    made: Index


def _step(G: LinearMap, precondition: LinearMap, old: _Iteration, divide: Any = operator.truediv) -> _Iteration:
    """Reference: M. R. Hestenes and E. Stiefel, J. Res. Natl. Bur. Stand. 49(6), 1952."""
    # p = P r + (r'P r / its last value) p
    z = precondition(old.r)
    energy = dot(old.r, z)
    p = z + divide(energy, old.energy) * old.p
    # x += t p and r -= t G p, where t = r'P r / p'G p
    Gp = G(p)
    curvature = dot(p, Gp)
    t = divide(energy, curvature)
    return _Iteration(old.x + t * p, old.r - t * Gp, p, energy, curvature, old.made + 1)


def _start(rhs: Vector) -> tuple[_Iteration, Scalar]:
    """For `rhs` over its norm, whose square might not fit the dtype; and that norm."""
    size, zeros = safe_divisor(safe_norm(stop_gradient(rhs))), jnp.zeros_like(rhs)
    one = size / size
    return _Iteration(zeros, rhs / size, zeros, one, one, literal(0)), size


def cg(
    G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, max_steps: Any, least: Scalar | None = None
) -> tuple[Vector, Flag]:
    """x, and whether the residual fell by `rtol`. x is not finite if CG breaks down.

    Given a bound on the `least` eigenvalue of G, `rtol` is instead the relative error of x.
    """

    def allowed(old: _Iteration) -> Scalar:
        return rtol if least is None else rtol * least * norm(old.x)  # |error| <= |r| / least

    def unfinished(old: _Iteration) -> Flag:
        return (dot(old.r, old.r) > allowed(old) ** 2) & (old.made < max_steps)

    start, size = _start(rhs)
    end = lax.while_loop(unfinished, functools.partial(_step, G, precondition), start)
    return size * end.x, dot(end.r, end.r) <= (_NEAR_MISS * allowed(end)) ** 2


def null_part(G: LinearMap, v: Vector, precondition: LinearMap, least: float, max_steps: int) -> Vector:
    """What CG on G x = G v leaves of v. It ends once that is shorter than `least`, or G vanishes along it."""

    def unfinished(old: _Iteration) -> Flag:
        rest = v - old.x  # the residual is G times this
        size = dot(rest, rest)
        return (size > least**2) & (dot(rest, old.r) > eps(v) * size) & (old.made < max_steps)

    zeros = jnp.zeros_like(v)
    length = norm(v)
    start = _Iteration(zeros, G(v), zeros, length, length, literal(0))
    return v - lax.while_loop(unfinished, functools.partial(_step, G, precondition), start).x


def cg_steps(G: LinearMap, rhs: Vector, steps: int) -> tuple[Vector, Scalar]:
    """x after so many steps, which can be differentiated as they stand; and its relative residual."""

    def kept(p: Vector) -> Vector:  # JAX cannot keep a complex array by name
        return _join(jax.tree.map(lambda part: checkpoint_name(part, "Gp"), _split(G(p))))

    # Each array that is kept for the backward pass costs kernels to compile, so all but G p are found again.
    @functools.partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names("Gp"))
    def step(old: _Iteration, _: None) -> tuple[_Iteration, None]:
        done = dot(old.r, old.r) <= eps(rhs) ** 2  # further steps would end in 0 / 0
        return _step(kept, lambda r: r, old, lambda a, b: where(done, 0, a) / where(done, 1, b)), None

    start, size = _start(rhs)
    end = lax.scan(step, start, length=steps)[0]
    return size * end.x, norm(end.r)


def linear_solve(
    G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, exact: bool = False, least: Scalar | None = None
) -> Vector:
    """G^-1 rhs by `cg`, differentiable as the exact solve. A failure gives NaN, rather than a plausible number.

    But if the preconditioner is `exact`, only rounding in the products with G can fail CG, and its own result stands.
    """

    def solve(rhs: Vector) -> Vector:
        x, converged = cg(G, rhs, precondition, rtol, step_limit(rhs), least)
        return where(converged, x, precondition(rhs) if exact else jnp.nan)

    on_pairs = _on_pairs(solve)
    return _join(lax.custom_linear_solve(_on_pairs(G), _split(rhs), lambda _, b: on_pairs(b), symmetric=True))


def damped_solve(G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, budget: int | None = None) -> Vector:
    """(G + mu I)^-1 rhs for a G of norm about 1 that may be singular or indefinite, differentiable as G^-1 rhs.

    mu is 0 unless CG meets a direction p along which G does not curve upwards, or runs out of steps. It then starts
    again, with mu above twice the most negative p'G p / p'p so far. With a `budget`, it ends there instead, or after so
    many steps.
    """

    def solve(rhs: Vector) -> Vector:
        start, size = _start(rhs)
        if budget is None:
            return size * _with_restarts(G, precondition, start, rtol)
        return size * _truncated(G, precondition, start, rtol, budget)

    on_pairs = _on_pairs(solve)
    return _join(lax.custom_linear_solve(_on_pairs(G), _split(rhs), lambda _, b: on_pairs(b), symmetric=True))


def _truncated(G: LinearMap, precondition: LinearMap, start: _Iteration, rtol: Any, budget: int) -> Vector:
    """As in a truncated Newton method, it ends before negative curvature, or else takes the first direction.

    An iterate of CG is vast after a direction that is nearly flat. So the result y is a mean of the iterates, by the
    minimal residual smoothing of L. Zhou and H. F. Walker, SIAM J. Sci. Comput. 15(2), 1994. Its residual is s.
    """

    def unfinished(carry: tuple[_Iteration, Vector, Vector]) -> Flag:
        old, _, s = carry
        return (dot(s, s) > rtol**2) & (old.curvature > 0) & (old.made < budget)

    def step(carry: tuple[_Iteration, Vector, Vector]) -> tuple[_Iteration, Vector, Vector]:
        old, y, s = carry
        new = _step(G, precondition, old)
        # eta in [0, 1] minimises |s + eta (r - s)|;  y += eta (x - y)
        change = new.r - s
        eta = jnp.clip(-dot(s, change) / safe_divisor(dot(change, change)), 0, 1)
        y = where(new.curvature > 0, y + eta * (new.x - y), where(old.made == 0, new.p, y))
        return new, y, s + eta * change

    return lax.while_loop(unfinished, step, (start, start.x, start.r))[1]


def _with_restarts(G: LinearMap, precondition: LinearMap, start: _Iteration, rtol: Any) -> Vector:
    limit = step_limit(start.x)

    def unfinished(old: _Iteration) -> Flag:
        # A residual grows by at most the root of G's condition number, so one that grows too far shows a singular G.
        square = dot(old.r, old.r)
        return (square > rtol**2) & (square < 1 / eps(square)) & (old.curvature > 0) & (old.made < limit)

    def attempt(last: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        """x, and the damping of the next attempt, which is infinite if none is needed."""
        mu = last[1]
        end = lax.while_loop(unfinished, functools.partial(_step, lambda p: G(p) + mu * p, precondition), start)
        solved = (end.curvature > 0) & (dot(end.r, end.r) <= rtol**2)
        # mu = 2 (mu + shortfall), where the shortfall is -p'(G + mu I) p / p'p, or at least sqrt(eps)
        shortfall, least = -end.curvature / dot(end.p, end.p), eps(mu) ** 0.5
        raised = _DAMPING_GROWTH * (mu + where(shortfall > least, shortfall, least))
        return end.x, where(solved, np.inf, raised)

    return lax.while_loop(lambda last: last[1] < _MOST_DAMPING, attempt, (start.x, 0 * start.energy))[0]


def jax_cg(G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, max_steps: Any) -> Vector:
    """One unchecked run of JAX's CG, which returns zeros for a NaN."""
    size = safe_divisor(norm(rhs))  # a small residual would underflow in CG's inner products
    x, _ = jax.scipy.sparse.linalg.cg(
        _on_pairs(G), _split(rhs / size), tol=rtol, maxiter=max_steps, M=_on_pairs(precondition)
    )
    return size * _join(x)


class _Runs(NamedTuple):
    x: Vector
    r: Vector
    r_norm: Scalar
    rounding: Scalar
    """eps |G| |x|."""
    made: Index
    may_repeat: Flag


def checked_solve(
    G: LinearMap, rhs: Vector, precondition: LinearMap, g_norm: Scalar, rtol: Any, max_steps: Any, strict: Flag
) -> tuple[Vector, Flag]:
    """`linear_solve` by `jax_cg`, and whether the true residual is small. A failure gives NaN only if `strict`."""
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
            x = runs.x + jax_cg(apply, runs.r, precondition, tolerance, max_steps)
            r = b - apply(x)
            r_norm, made = norm(r), runs.made + 1
            # A run that the caller cut short is not repeated; one that rounding has limited is.
            may_repeat = (r_norm < runs.r_norm / 2) & (max_steps >= step_limit(b)) & (made < _RUNS)
            return _Runs(x, r, r_norm, eps(b) * g_norm * norm(x), made, may_repeat)

        start = _Runs(jnp.zeros_like(b), b, size, 0 * size, literal(0), jnp.bool_(True))
        runs = lax.while_loop(unfinished, run, start)
        allowance = jnp.minimum(_ACCEPTABLE * runs.rounding, eps(b) ** 0.25 * size)
        good = runs.r_norm <= _NEAR_MISS * rtol * size + allowance
        otherwise = where(strict, jnp.nan, runs.x)
        return _split(scale * where(good, runs.x, otherwise)), good.astype(size.dtype)

    x, good = lax.custom_linear_solve(on_pairs, _split(rhs), lambda _, b: solve(b), symmetric=True, has_aux=True)
    return _join(x), good > 0


def _split(x: Vector) -> Any:
    return (x.real, x.imag) if jnp.iscomplexobj(x) else x


def _join(x: Any) -> Vector:
    return lax.complex(*x) if isinstance(x, tuple) else x


def _on_pairs(fn: LinearMap) -> Callable[[Any], Any]:
    """A Hermitian map is a symmetric one on (real, imaginary) pairs, so JAX never has to transpose it.

    JAX traces the map several times. The jit makes all but the first free.
    """
    return jax.jit(lambda x: _split(fn(_join(x))))
