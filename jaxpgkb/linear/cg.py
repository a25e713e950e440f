"""Conjugate gradients (CG), for G x = rhs with G Hermitian and positive definite.

P is the preconditioner, r the residual and p the search direction. The loops differ in when they stop and in what they
do on failure. All but `jax_cg` share the recurrence in `_step`, and trace G once.

`cg` is the ordinary loop, which stops at a tolerance and says whether it converged. `linear_solve` gives that loop the
derivatives of an exact solve, and turns a failure into NaN.

`null_part` looks for a null vector of a singular G, so its stopping test is on the error and not on the residual.

`cg_steps` takes a fixed number of steps in a scan, so that the iteration itself can be differentiated in reverse mode.

`damped_solve` is for a G that may be singular or indefinite, so its two loops watch the curvature p'G p. `_truncated`
stops at negative curvature, whereas `_with_restarts` starts again on G + mu I with a larger damping mu.

`jax_cg` is `jax.scipy.sparse.linalg.cg`, which serves the inner solves of pGKB. JAX's loop traces G six times and
reports nothing, so no other solve uses it. `checked_solve` wraps that loop in iterative refinement, and checks the true
residual.

Reference: M. R. Hestenes and E. Stiefel, J. Res. Natl. Bur. Stand. 49(6), 1952.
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

_MOST_RUNS = 4
"""`checked_solve` runs CG at most this many times. CG's recursive residual drifts from the true residual, and a run
or two more, started from the true residual, removes the drift."""
_ATTAINABLE_ROUNDING = 4
"""A checked solve stops at a residual of this many times eps |G| |x|, since rounding allows little better."""
_ACCEPTABLE_ROUNDING = 100
"""A checked solve still counts as good with a residual of this many times eps |G| |x|."""
_NEAR_MISS = 10
"""A solve counts as good within this factor of its tolerance."""
_DAMPING_GROWTH = 2
"""The damping grows by at least this factor at a restart. Faster growth saves restarts but may damp too much."""
_MOST_DAMPING = 1e6
"""Restarts end at this damping, relative to the norm of G. Only products that are not finite drive the damping this
far, and x is then NaN."""


def step_limit(x: Vector) -> int:
    """Return the number of steps to allow when the answer has to be right. Rounding makes n steps too few."""
    return min(20 * x.size + 100, 20_000)


class _Iteration(NamedTuple):
    """The state of CG between two steps."""

    x: Vector
    r: Vector
    p: Vector
    energy: Scalar
    """The energy is r'P r, for the residual r from which p was made."""
    curvature: Scalar
    """The curvature is p'G p."""
    made: Index


def _step(G: LinearMap, precondition: LinearMap, old: _Iteration, divide: Any = operator.truediv) -> _Iteration:
    """Return the state after one step of preconditioned CG, whose two quotients are formed by `divide`."""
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
    """Return the first state for rhs / |rhs|, and |rhs|. Unscaled, the square of the norm might not fit the dtype."""
    size = safe_divisor(safe_norm(stop_gradient(rhs)))
    zeros = jnp.zeros_like(rhs)
    one = size / size
    return _Iteration(zeros, rhs / size, zeros, one, one, literal(0)), size


def cg(
    G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, max_steps: Any, least: Scalar | None = None
) -> tuple[Vector, Flag]:
    """Return x, and whether the residual fell by `rtol`. The solution x is not finite if CG breaks down.

    Given a lower bound `least` on the eigenvalues of G, `rtol` is instead the relative error of x.
    """

    def allowed(old: _Iteration) -> Scalar:
        return rtol if least is None else rtol * least * norm(old.x)  # |error| <= |r| / least

    def unfinished(old: _Iteration) -> Flag:
        return (dot(old.r, old.r) > allowed(old) ** 2) & (old.made < max_steps)

    start, size = _start(rhs)
    end = lax.while_loop(unfinished, functools.partial(_step, G, precondition), start)
    return size * end.x, dot(end.r, end.r) <= (_NEAR_MISS * allowed(end)) ** 2


def null_part(G: LinearMap, v: Vector, precondition: LinearMap, least: float, max_steps: int) -> Vector:
    """Return v - x, where x is the iterate of CG on G x = G v. This remainder tends to a null vector of G.

    The iteration ends once the remainder is shorter than `least`, or G vanishes along the remainder.
    """

    def unfinished(old: _Iteration) -> Flag:
        rest = v - old.x  # The residual is G (v - x).
        square = dot(rest, rest)
        is_long = square > least**2
        is_outside_null_space = dot(rest, old.r) > eps(v) * square
        return is_long & is_outside_null_space & (old.made < max_steps)

    zeros = jnp.zeros_like(v)
    length = norm(v)
    start = _Iteration(zeros, G(v), zeros, length, length, literal(0))
    return v - lax.while_loop(unfinished, functools.partial(_step, G, precondition), start).x


def cg_steps(G: LinearMap, rhs: Vector, steps: int) -> tuple[Vector, Scalar]:
    """Return x after `steps` steps, and its relative residual. Derivatives pass through the steps themselves."""

    def saved_product(p: Vector) -> Vector:
        """Return G p, marked to be kept for the backward pass. JAX cannot keep a complex array by name."""
        return _join(jax.tree.map(lambda part: checkpoint_name(part, "Gp"), _split(G(p))))

    # Each array that is kept for the backward pass costs kernels to compile, so all but G p are found again.
    @functools.partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names("Gp"))
    def step(old: _Iteration, _: None) -> tuple[_Iteration, None]:
        done = dot(old.r, old.r) <= eps(rhs) ** 2  # Further steps would end in 0 / 0.
        return _step(saved_product, lambda r: r, old, lambda a, b: where(done, 0, a) / where(done, 1, b)), None

    start, size = _start(rhs)
    end = lax.scan(step, start, length=steps)[0]
    return size * end.x, norm(end.r)


def linear_solve(
    G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, exact: bool = False, least: Scalar | None = None
) -> Vector:
    """Return G^-1 rhs by `cg`, differentiable as the exact solve. A failure gives NaN, not a plausible number.

    If the preconditioner is `exact`, only rounding in the products with G can make CG fail, so a failure gives the
    preconditioner's own result instead.
    """

    def solve(rhs: Vector) -> Vector:
        x, converged = cg(G, rhs, precondition, rtol, step_limit(rhs), least)
        return where(converged, x, precondition(rhs) if exact else jnp.nan)

    on_pairs = _on_pairs(solve)
    return _join(lax.custom_linear_solve(_on_pairs(G), _split(rhs), lambda _, b: on_pairs(b), symmetric=True))


def damped_solve(G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, budget: int | None = None) -> Vector:
    """Return (G + mu I)^-1 rhs, differentiable as G^-1 rhs. G has a norm near 1, and may be singular or indefinite.

    The damping mu is 0 unless CG meets a direction p along which G does not curve upwards, or runs out of steps. CG
    then starts again, with mu above twice the size of the most negative p'G p / p'p so far. With a `budget`, CG never
    restarts, but ends at such a direction or after `budget` steps.
    """

    def solve(rhs: Vector) -> Vector:
        start, size = _start(rhs)
        if budget is None:
            return size * _with_restarts(G, precondition, start, rtol)
        return size * _truncated(G, precondition, start, rtol, budget)

    on_pairs = _on_pairs(solve)
    return _join(lax.custom_linear_solve(_on_pairs(G), _split(rhs), lambda _, b: on_pairs(b), symmetric=True))


def _truncated(G: LinearMap, precondition: LinearMap, start: _Iteration, rtol: Any, budget: int) -> Vector:
    """Return a smoothed iterate of CG, stopped before any negative curvature as in a truncated Newton method.

    If the very first direction has no positive curvature, that direction is the result.

    An iterate of CG is vast after a direction that is nearly flat. So the result y is a mean of the iterates, by the
    minimal residual smoothing of L. Zhou and H. F. Walker, SIAM J. Sci. Comput. 15(2), 1994. The residual of y is s.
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
    """Return the solution of (G + mu I) x = rhs for the first of a growing series of mu at which CG converges."""
    limit = step_limit(start.x)

    def unfinished(old: _Iteration) -> Flag:
        # A residual grows by at most the root of G's condition number, so one that grows too far shows a singular G.
        square = dot(old.r, old.r)
        unconverged = square > rtol**2
        bounded = square < 1 / eps(square)
        return unconverged & bounded & (old.curvature > 0) & (old.made < limit)

    def attempt(last: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        """Return x, and the damping of the next attempt, which is infinite if no attempt is needed."""
        mu = last[1]
        end = lax.while_loop(unfinished, functools.partial(_step, lambda p: G(p) + mu * p, precondition), start)
        solved = (end.curvature > 0) & (dot(end.r, end.r) <= rtol**2)
        # mu = 2 (mu + shortfall), where the shortfall is -p'(G + mu I) p / p'p, or at least sqrt(eps)
        shortfall = -end.curvature / dot(end.p, end.p)
        least = eps(mu) ** 0.5
        raised = _DAMPING_GROWTH * (mu + where(shortfall > least, shortfall, least))
        return end.x, where(solved, np.inf, raised)

    return lax.while_loop(lambda last: last[1] < _MOST_DAMPING, attempt, (start.x, 0 * start.energy))[0]


def jax_cg(G: LinearMap, rhs: Vector, precondition: LinearMap, rtol: Any, max_steps: Any) -> Vector:
    """Return x from one unchecked run of JAX's CG, which gives zeros for a NaN."""
    size = safe_divisor(norm(rhs))  # A small residual would underflow in CG's inner products.
    x, _ = jax.scipy.sparse.linalg.cg(
        _on_pairs(G), _split(rhs / size), tol=rtol, maxiter=max_steps, M=_on_pairs(precondition)
    )
    return size * _join(x)


class _Runs(NamedTuple):
    """The state of the iterative refinement in `checked_solve`, between two runs of CG."""

    x: Vector
    r: Vector
    r_norm: Scalar
    rounding: Scalar
    """The rounding error of the residual is about eps |G| |x|."""
    made: Index
    may_repeat: Flag


def checked_solve(
    G: LinearMap, rhs: Vector, precondition: LinearMap, g_norm: Scalar, rtol: Any, max_steps: Any, strict: Flag
) -> tuple[Vector, Flag]:
    """Return G^-1 rhs by `jax_cg`, differentiable as the exact solve, and whether the true residual is small.

    A failure gives NaN only if `strict`.
    """
    on_pairs = _on_pairs(G)

    def apply(x: Vector) -> Vector:
        return _join(on_pairs(_split(x)))

    @jax.jit
    def solve(pairs: Any) -> tuple[Any, Scalar]:
        scale = overflow_scale(_join(pairs))  # A cotangent may have any size.
        b = _join(pairs) / scale
        size = norm(b)

        def unfinished(runs: _Runs) -> Flag:
            return (runs.r_norm > rtol * size + _ATTAINABLE_ROUNDING * runs.rounding) & runs.may_repeat

        def run(runs: _Runs) -> _Runs:
            tolerance = jnp.maximum(0.9 * rtol * size / safe_divisor(runs.r_norm), _ATTAINABLE_ROUNDING * eps(b))
            # x += G^-1 (b - G x)
            x = runs.x + jax_cg(apply, runs.r, precondition, tolerance, max_steps)
            r = b - apply(x)
            r_norm = norm(r)
            made = runs.made + 1
            # A run that the caller cut short is not repeated, but a run that rounding has limited is.
            has_halved = r_norm < runs.r_norm / 2
            has_full_budget = max_steps >= step_limit(b)
            may_repeat = has_halved & has_full_budget & (made < _MOST_RUNS)
            return _Runs(x, r, r_norm, eps(b) * g_norm * norm(x), made, may_repeat)

        start = _Runs(jnp.zeros_like(b), b, size, 0 * size, literal(0), jnp.bool_(True))
        runs = lax.while_loop(unfinished, run, start)
        allowance = jnp.minimum(_ACCEPTABLE_ROUNDING * runs.rounding, eps(b) ** 0.25 * size)
        good = runs.r_norm <= _NEAR_MISS * rtol * size + allowance
        otherwise = where(strict, jnp.nan, runs.x)
        return _split(scale * where(good, runs.x, otherwise)), good.astype(size.dtype)

    x, good = lax.custom_linear_solve(on_pairs, _split(rhs), lambda _, b: solve(b), symmetric=True, has_aux=True)
    return _join(x), good > 0


def _split(x: Vector) -> Any:
    """Return a complex x as a (real, imaginary) pair, and a real x unchanged."""
    return (x.real, x.imag) if jnp.iscomplexobj(x) else x


def _join(x: Any) -> Vector:
    """Return the array that `_split` took apart."""
    return lax.complex(*x) if isinstance(x, tuple) else x


def _on_pairs(fn: LinearMap) -> Callable[[Any], Any]:
    """Return `fn` as a map on (real, imaginary) pairs.

    A Hermitian map is symmetric on such pairs, so JAX never has to transpose the map. JAX traces the map several times,
    and the jit makes every tracing but the first free.
    """
    return jax.jit(lambda x: _split(fn(_join(x))))
