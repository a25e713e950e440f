"""The two calls that users make: `solve`, and `bidiagonalize` for the process by itself."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .krylov.basis import Basis, basis_size
from .krylov.process import pgkb
from .krylov.recurrence import recurrence
from .model.pose import pose
from .model.request import Request, read, takes_keywords
from .operators.nonlinear import MISPLACED
from .plumbing.arrays import Scalar, cast, stop_gradient
from .plumbing.limits import count, number, require_memory
from .preconditioners.options import CG, Direct
from .solution import Solution
from .solvers.base import Solver
from .solvers.compiling import compiled
from .solvers.inner import inner_solve, is_differentiated, natural_alpha
from .solvers.plan import default_inner
from .solvers.result import raise_or_warn
from .solvers.tikhonov import Tikhonov
from .status import Code, Status, flag, worst


@takes_keywords
def solve(
    A: Any, b: Any, M: Any = None, solver: Solver = Tikhonov(), *, throw: bool = True, **options: Any
) -> Solution:
    """Minimise |weights * (A x - b)|^2 + lam (x - prior_mean)^H M (x - prior_mean), choosing lam.

    Args:
        A: an operator, or anything that `as_operator` takes; or a `NonLinear` model.
        b: the data. Extra axes before or after A's output (a stack, colours) are solved for separately.
        M: a positive semidefinite operator or matrix, an edge penalty, `Penalties`, or None for the identity.
        solver: `Tikhonov`, `SPR` or `Hybrid`, with its rule for lam.
        weights: one per datum. Zero masks a datum, even a NaN one.
        prior_mean: what the penalty draws x towards.
        bounds: (lower, upper) on x; each is a number, an array or None.
        noise: `Outliers()` or `Poisson()`, if it is not Gaussian.
        whiten: an operator W that makes the noise white. The misfit is |W (weights * (A x - b))|^2.
        covariates: columns C, on a last axis added to b's shape. The model is A x + C c, with no penalty on c.
        real: whether x is real although A or b is complex.
        x0: where to start: an array, or an earlier `Solution`, which starts lam too. It changes only the time,
            unless the model is not linear, the penalty is not convex or the rule has two minima.
        throw: raise `SolveError` on a failure and warn of a caution. If False, only `status` tells.

    It is jitted inside, and works under `jit`, `vmap`, `grad` and `lax.scan`.
    """
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be Tikhonov(...), SPR(...) or Hybrid(...), not {type(solver).__name__}. A rule goes "
            "inside one: Tikhonov(Fixed(lam))."
        )
    return solver(A, b, M, throw=throw, **options)


class Bidiagonalization(NamedTuple):
    """A W[j] = sum over i of B[i, j] U[i]. U is orthonormal, and W is orthonormal in G = A'A + alpha M."""

    U: Inexact[Array, "k+1 *m"]
    W: Inexact[Array, "k *n"]
    B: Inexact[Array, "k+1 k"]


def bidiagonalize(
    A: Any, b: Any, M: Any = None, *, alpha: Any = None, steps: int, inner: CG | Direct | None = None
) -> Bidiagonalization:
    """Run `steps` steps of the preconditioned Golub-Kahan bidiagonalization (Algorithm 1).

    B is lower bidiagonal up to the error of the inner solves. If the Krylov space is exhausted early, the
    remaining vectors and columns are zero.

    Reference: H. Li, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
    """
    request, steps = read(A, b, M), count("steps", steps)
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
    return Bidiagonalization(jax.P(None, *data), jax.P(None, *x), batch), batch  # type: ignore[arg-type]


def _bidiagonalize(
    request: Request, alpha: Scalar | None, inner: CG | Direct | None, steps: int
) -> tuple[Bidiagonalization, Status]:
    problem, code = pose(request)
    system, inner = problem.system, inner or default_inner(problem.system)
    alpha = natural_alpha(system) if alpha is None else alpha / problem.lam_unit
    solve = inner_solve(system, alpha, inner, inner.prepare(stop_gradient(system)), is_differentiated((system, alpha)))
    step = functools.partial(pgkb, system, alpha, solve)
    basis, reports = recurrence(step, Basis.start(system, system.b, steps), problem.valid)
    code = worst(code, jnp.max(reports.code), basis.check(), flag(problem.valid & ~(alpha > 0), Code.BAD_PARAMETER))
    return Bidiagonalization(basis.U, problem.x_unit / system.unit * basis.W[1:], basis.H[:, 1:]), Status(code)
