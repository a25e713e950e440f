"""The two calls that users make: `solve`, and `bidiagonalize` for the process by itself."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .linear.preconditioners import CG, Direct
from .operators.nonlinear import MISPLACED
from .pgkb.algorithms import inner_solve, is_differentiated, natural_alpha
from .pgkb.basis import Basis, basis_size
from .pgkb.process import pgkb, recurrence
from .plumbing.arrays import Scalar, cast, stop_gradient
from .plumbing.limits import count, number, require_memory
from .problem.arguments import read, takes_keywords
from .problem.normalise import normalise
from .problem.request import Request
from .solution import Code, Solution, Status, flag, worst
from .solvers.base import Solver
from .solvers.compiling import compiled
from .solvers.plan import default_inner
from .solvers.result import raise_or_warn
from .solvers.tikhonov import Tikhonov


@takes_keywords
def solve(
    A: Any, b: Any, M: Any = None, solver: Solver = Tikhonov(), *, throw: bool = True, **options: Any
) -> Solution:
    """Minimise |whiten (weights * (A x + C c - b))|^2 + lam R(x - prior_mean), and choose lam.

    R is x'Mx, or any other penalty. The call is jitted inside, and works under `jit`, `vmap`, `grad` and `lax.scan`. A
    new value of a number never recompiles.

    Build A and M for one sample. Axes of b before or after that shape hold a stack, or colours. Each sample gets its
    own lambda and status, and keeps its place in the result. If the axes could be read in two ways, the call is
    refused: use `jax.vmap`.

    Args:
        A: an operator from the shape of x to that of b; anything that `as_operator` takes; or a `NonLinear` model.
        b: the data, real or complex. It may be a pytree, if A returns one.
        M: a positive semidefinite operator or matrix on x; any other penalty; or None for the identity. If A is a bare
            matrix, x takes the shape of M's input.
        solver: `Tikhonov`, `SPR` or `Hybrid`, with its rule for lam.
        throw: raise `SolveError` on a failure and warn of a caution. If False, only `status` tells.
        weights: one real number, or an array like b. Zero masks a datum, whatever it holds.
        prior_mean: what the penalty draws x towards: a number, or an array like x.
        bounds: (lower, upper) on a real x. Each is a number, an array like x, or None. It needs `Tikhonov`.
        noise: `Outliers()` or `Poisson()`, if the noise is not Gaussian.
        whiten: an operator on arrays like b that makes the noise white. Not with `Poisson`.
        covariates: the columns C, with b's shape and one more axis. Their coefficients c have no penalty and no bounds.
        real: whether x is real although A or b is complex. A need then be linear only over the reals, as `rfft` is.
        x0: where to start: an array like x, or an earlier `Solution`, which starts lam too. It changes only the time,
            unless the model is not linear, the penalty is not convex or the rule has two minima.

    Returns:
        A `Solution`.

    Example:
        ```python
        p = pg.problems.shaw(64)
        sol = pg.solve(p.A, p.b, pg.GradientPenalty(64))
        assert sol.ok and p.error(sol.x) < 0.3
        ```
    """
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be Tikhonov(...), SPR(...) or Hybrid(...), not {type(solver).__name__}. A rule goes "
            "inside one: Tikhonov(Fixed(lam))."
        )
    return solver(A, b, M, throw=throw, **options)


class Bidiagonalization(NamedTuple):
    """The factors that `bidiagonalize` returns.

    `A W[j]` is the sum over i of `B[i, j] U[i]`. U is orthonormal, and W is orthonormal in G = A'A + alpha M.
    """

    U: Inexact[Array, "k+1 *m"]
    W: Inexact[Array, "k *n"]
    B: Inexact[Array, "k+1 k"]


def bidiagonalize(
    A: Any, b: Any, M: Any = None, *, alpha: Any = None, steps: int, inner: CG | Direct | None = None
) -> Bidiagonalization:
    """Run the preconditioned Golub-Kahan bidiagonalization by itself (Algorithm 1).

    B is lower bidiagonal up to the error of the inner solves. If the Krylov space is exhausted early, the remaining
    vectors and columns are zero.

    Args:
        A: as in `solve`, but linear.
        b: one sample.
        M: as in `solve`, but quadratic.
        alpha: as in `SPR`.
        steps: the number of steps, k.
        inner: as in `SPR`.

    Returns:
        `U`, with k + 1 arrays like b on its first axis; `W`, with k like x; and `B`, of shape (k + 1, k).

    Reference: H. Li, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
    """
    request = read(A, b, M)
    steps = count("steps", steps)
    if request.model is not None:
        raise TypeError(MISPLACED)
    if not request.quadratic or request.M._lambda_shape or request.stack != (0, 0):
        raise ValueError("bidiagonalize takes one b and a quadratic M. Use jax.vmap, and M.linearize(x).")
    dtype = request.arrays.b.dtype
    numbers = basis_size(*request.A.shape, steps)
    require_memory(f"A basis of {steps} steps", numbers, dtype, "Take fewer steps.", request.devices)
    options = cast((None if alpha is None else number("alpha", alpha), inner), dtype)
    return raise_or_warn(*compiled(_bidiagonalize, _layout, request, *options, steps))


def _layout(shapes: Any, batch: Any, data: Any, x: Any) -> tuple[Bidiagonalization, Any]:
    """Return the specs of the factors and the status, with U split as b is and W as x is. This function is a
    `Layout`."""
    return Bidiagonalization(jax.P(None, *data), jax.P(None, *x), batch), batch  # type: ignore[arg-type]


def _bidiagonalize(
    request: Request, alpha: Scalar | None, inner: CG | Direct | None, steps: int
) -> tuple[Bidiagonalization, Status]:
    """Return the factors, in the user's units, and the status."""
    problem, code = normalise(request)
    system = problem.system
    inner = inner or default_inner(system)
    alpha = natural_alpha(system) if alpha is None else alpha / problem.lam_unit
    solve = inner_solve(system, alpha, inner, inner.prepare(stop_gradient(system)), is_differentiated((system, alpha)))
    step = functools.partial(pgkb, system, alpha, solve)
    basis, reports = recurrence(step, Basis.start(system, system.b, steps), problem.valid)
    code = worst(code, jnp.max(reports.code), basis.check(), flag(problem.valid & ~(alpha > 0), Code.BAD_PARAMETER))
    return Bidiagonalization(basis.U, problem.x_unit / system.unit * basis.W[1:], basis.H[:, 1:]), Status(code)
