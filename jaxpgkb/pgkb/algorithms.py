"""Algorithms 3 and 4 of the paper, with its line numbers, and their solves with G = A'A + alpha M.

Both algorithms seek x = W y in the subspace that Algorithm 1 builds. Since A W = U B and b = beta_1 U e_1, the misfit
is |B y - beta_1 e_1|^2. Algorithm 3 (`spr`) minimises the misfit alone, and regularises by stopping early. Algorithm 4
(`hybrid`) adds the penalty mu y'Ky, where K = W'MW, and chooses a new mu at each step. The paper's mu is called lam
elsewhere in the library.

Reference: H. Li, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linear.base import Preconditioner
from ..linear.cg import checked_solve, step_limit
from ..linear.gsvd import Projected
from ..linear.preconditioners import CG, Direct
from ..minimisers.accuracy import check_by_refinement, correction
from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Square,
    Vector,
    eps,
    literal,
    norm,
    put,
    row,
    sqrt,
    stop_gradient,
    when,
    where,
    write,
)
from ..problem.checks import measure_operator
from ..problem.scaled import System, typical_gain
from ..rules.base import HybridRule, StoppingRule
from ..solution import Code, Outcome, flag
from .basis import Basis, refinement
from .process import InnerSolve, Report, Rotations, pgkb, recurrence, update


class _InnerTolerance(NamedTuple):
    """A relative tolerance, and the multiple of eps that takes its place in float32."""

    rtol: float
    multiple_of_eps: float


_DIRECT_TOLERANCE = _InnerTolerance(1e-12, 16)
"""A `Direct` solve has this tolerance. Asked for a residual at the level of rounding, CG would chase it along any null
space of G."""
_DEFAULT_TOLERANCE = _InnerTolerance(1e-6, 1e3)
"""A solve by `CG` has the paper's tolerance by default."""
_DIFFERENTIATED_TOLERANCE = _InnerTolerance(1e-9, 30)
"""A differentiated solve has this tolerance, since the derivative takes each solve to be exact. At 1e-2 the derivative
would be wrong by several times."""


def natural_alpha(system: System) -> Scalar:
    """Return the default alpha: `system.scale`, but with its derivative, since the steps depend on alpha."""
    return measure_operator(system.A, None, system.b.dtype)[0] ** 2 / typical_gain(system.M, system.b.dtype)


def inner_solve(
    system: System, alpha: Scalar, inner: CG | Direct, preconditioner: Preconditioner, tight: Flag
) -> InnerSolve:
    """Return the solver of G s = rhs for line 8 of Algorithm 1.

    The solver works to the tolerance of `inner`, or if `tight`, accurately enough to be differentiated.
    """

    def attainable(tolerance: _InnerTolerance) -> float:
        return max(tolerance.rtol, tolerance.multiple_of_eps * eps(alpha))

    limit = step_limit(system.zeros())
    rtol, max_steps = attainable(_DIRECT_TOLERANCE), limit
    if isinstance(inner, CG):
        rtol = attainable(_DEFAULT_TOLERANCE) if inner.rtol is None else stop_gradient(inner.rtol)  # type: ignore[assignment]
        max_steps = inner.max_steps or limit
    limits = (
        where(tight, jnp.minimum(rtol, attainable(_DIFFERENTIATED_TOLERANCE)), rtol).astype(alpha.dtype),
        where(tight, limit, max_steps),
    )

    def solve(rhs: Vector) -> tuple[Vector, Outcome]:
        fixed, shift = stop_gradient((system, alpha))
        precondition = jax.jit(preconditioner.at(shift))
        g_norm = fixed.normal_norm(shift)
        s, solved = checked_solve(lambda x: system.normal(x, alpha), rhs, precondition, g_norm, *limits, tight)
        code = flag(~solved, where(tight, Code.NO_CONVERGENCE, Code.INEXACT_INNER))
        # CG breaks down on an indefinite G. The basis then grows along rhs, since any direction will do to detect that.
        return where(jnp.all(jnp.isfinite(s)), s, rhs), code

    return solve


def is_differentiated(tree: Any) -> Flag:
    """Return whether a derivative is being taken with respect to anything in `tree`, which jit hides from Python."""
    return _one_if_differentiated(eqx.filter(tree, eqx.is_inexact_array)) > 0


@jax.custom_jvp
def _one_if_differentiated(tree: Any) -> Scalar:
    """Return 0. Under differentiation JAX calls the rule `_one` instead, which returns 1."""
    return jnp.float32(0)


@_one_if_differentiated.defjvp
def _one(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    return jnp.float32(1), jnp.float32(0)


class ProjectedIterate(NamedTuple):
    """The iterate x_k = W y and the rule's results for it. The loop stacks these, one row for each step."""

    y: Square
    residual_norm: Float[Array, " k"]
    penalty_norm: Float[Array, " k"]
    lam: Float[Array, " k"]
    criterion: Float[Array, " k"]
    stop: Float[Array, " k"]
    """The flag is 1 if the rule stops at this step, and otherwise 0, since the rows may hold only floats."""
    memory: Any


class PaperRun(NamedTuple):
    """The basis, the iterates and the reports of all steps of Algorithm 3 or 4."""

    basis: Basis
    iterates: ProjectedIterate
    reports: Report

    @property
    def taken(self) -> Index:
        """The number of steps that were taken."""
        return jnp.sum(self.reports.taken, dtype=jnp.int32)

    @property
    def exhausted(self) -> Flag:
        """Whether the subspace stopped growing before the rule was met."""
        ended = (self.taken < len(self.reports.taken)) | jnp.any(self.reports.last)
        return ended & (self.iterates.stop[self.taken] == 0)


class Process(NamedTuple):
    """The loop that Algorithms 3 and 4 share."""

    system: System
    alpha: Scalar
    solve: InnerSolve
    steps: int
    show: bool

    def run(
        self,
        iterate: Callable[[Projected, Vector, ProjectedIterate], ProjectedIterate],
        lam_0: Any = 0,
        memory: Any = None,
    ) -> PaperRun:
        """Return the run of steps that ends when `iterate` says to stop.

        At each step, `iterate` receives the projected problem, its least-squares solution, and the earlier iterates.
        """
        system, beta_1 = self.system, norm(self.system.b)

        def step(rows: tuple[Basis, Rotations, ProjectedIterate], k: Index) -> tuple[Any, Report]:
            basis, rotations, iterates = rows
            new, report = pgkb(system, self.alpha, self.solve, basis, k)  # line 2 of Algorithms 3 and 4
            # The update is lines 3 and 4 of Algorithm 3, and line 12 of Algorithm 4.
            rotation, independent = update(rotations, k, new.columns_of_H, beta_1)
            phi_bar = system.unit * beta_1 * norm(rotation.q[:1])
            size = (k + 1).astype(beta_1.dtype)
            B, K = basis.projections(k, new)
            projected = Projected(system.unit, size, B, K, beta_1, self.alpha, k, phi_bar, system.size)
            found = iterate(projected, rotation.x, iterates)
            report = Report(report.taken & independent, report.last | (found.stop > 0), report.code)
            return (new, rotation, found), report

        basis = Basis.start(system, system.b, self.steps)
        zeros = basis.m_sizes
        memories = write(jax.tree.map(lambda v: jnp.zeros((len(zeros), *jnp.shape(v)), zeros.dtype), memory), 0, memory)
        iterates = ProjectedIterate(basis.H, put(zeros, 0, beta_1), zeros, put(zeros, 0, lam_0), zeros, zeros, memories)
        rows, reports = recurrence(step, (basis, Rotations.start(basis.H), iterates), jnp.bool_(True), self.show)
        basis, _, iterates = rows
        return PaperRun(basis, iterates, reports)


def spr(process: Process, rule: StoppingRule | None) -> tuple[PaperRun, Index, Outcome]:
    """Run Algorithm 3, subspace projection regularisation: least squares on the subspace, stopped early.

    Return the run, the chosen step k_1, and the outcome.
    """
    unit = process.system.unit

    def iterate(projected: Projected, y: Vector, past: ProjectedIterate) -> ProjectedIterate:
        k, phi_bar = projected.steps, projected.least_residual_norm
        penalty_norm = projected.seminorm(y)
        criterion, stop = phi_bar, jnp.bool_(False)
        zero = jnp.zeros_like(phi_bar)
        if rule is not None:  # line 5
            residual_norms = put(unit * past.residual_norm, k, phi_bar)
            penalty_norms = unit * put(past.penalty_norm, k, penalty_norm)
            criterion = rule.score(phi_bar)
            stop = rule.stop(residual_norms[1:], penalty_norms[1:], k)
        return ProjectedIterate(y, phi_bar / unit, penalty_norm, zero, criterion, zero + stop, None)

    run = process.run(iterate)
    if rule is None:
        return run, run.taken, literal(Code.SUCCESS)
    past = stop_gradient(run.iterates)
    # If no step was taken, the rule sees the residual of x = 0.
    residuals = where(run.taken > 0, past.residual_norm[1:], past.residual_norm[0])
    k_1, code = rule.pick(unit * residuals, unit * past.penalty_norm[1:], run.taken)  # line 6
    return run, k_1, code


def hybrid(process: Process, rule: HybridRule, mu_0: Scalar, budgeted: bool) -> tuple[PaperRun, Index, Outcome]:
    """Run Algorithm 4, hybrid regularisation: Tikhonov on the subspace, with a new mu at each step.

    Return the run, its last step k_2, and the outcome. A `budgeted` run ignores the rule's stopping test.
    """

    def iterate(projected: Projected, _: Vector, past: ProjectedIterate) -> ProjectedIterate:
        memory, mu, criterion, stop = rule.update(row(past.memory, projected.steps - 1), projected)  # lines 4 to 15
        y, psi = projected.y(mu), sqrt(projected.misfit(mu))  # lines 7 and 10
        stop = jnp.zeros_like(mu) + (False if budgeted else stop)
        return ProjectedIterate(y, psi, projected.seminorm(y), mu, criterion, stop, memory)

    known = rule.known
    run = process.run(iterate, 0 if known is None else known, rule.start(mu_0))
    k_2 = run.taken
    final = (run.iterates.stop[k_2] > 0) | (run.exhausted & rule.trusts_exhaustion)
    return run, k_2, flag(~(final | budgeted), Code.STOP_NOT_MET)


def check_steps(
    system: System, precondition: LinearMap | None, run: PaperRun, k: Index, x: Vector, lam: Scalar, whole: Flag
) -> Outcome:
    """Return the outcome of checking x, the iterate of step k, by iterative refinement.

    x is compared with the minimiser over the subspace, or, given `whole` and a preconditioner, over all x.
    """
    error = refinement(system, run.basis, k, x, lam)
    if precondition is not None:
        error = when(whole, lambda: sum(correction(system, precondition, x + error, lam), error), error)
    return check_by_refinement(system, x, lam, error)
