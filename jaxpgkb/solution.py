"""What a solve returns: the `Solution`, its `History`, and its `Status` with a cause and a remedy for each outcome."""

import enum
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .curves import Curve
from .plumbing.arrays import Flag, Index, Vector, is_concrete, literal, put, row, where

Outcome = Int[Array, ""]
"""A `Code` held in an array, so that it can be traced."""

X64_ADVICE = 'jax.config.update("jax_enable_x64", True)'
"""Messages quote this line, which turns on double precision."""
_NONFINITE = "{} has non-finite values (NaN or inf). {}"
"""The message about a non-finite input is this template, filled with the input's name and a remedy."""
_COLUMNS = "residual_norm", "penalty_norm", "lam"
"""These fields of a `History` hold one number for each step."""


class SolveError(RuntimeError):
    """A solve failed. With `throw=False` the failure is in `Solution.status` instead."""


class SolveWarning(UserWarning):
    """A solve returned its best answer, with a caution."""


class Code(enum.IntEnum):
    """Outcomes in order of precedence: of two that apply, the later one is reported."""

    SUCCESS = 0
    # Cautions.
    LOW_PRECISION = enum.auto()
    INEXACT_ERROR_BARS = enum.auto()
    ROUNDED_COORDINATES = enum.auto()
    TOO_FEW_DATA = enum.auto()
    RESIDUAL_NOT_NOISE = enum.auto()
    WRONG_BOUNDARY = enum.auto()
    INEXACT_INNER = enum.auto()
    STOP_NOT_MET = enum.auto()
    PASSES_NOT_SETTLED = enum.auto()
    LAMBDAS_NOT_SETTLED = enum.auto()
    NO_CORNER = enum.auto()
    NO_ROOT = enum.auto()
    FLAT_CRITERION = enum.auto()
    OUTLYING_DATA = enum.auto()
    NOT_SMOOTH = enum.auto()
    SHARED_NULL_SPACE = enum.auto()
    STEPS_NOT_SETTLED = enum.auto()
    LINE_SEARCH_STALLED = enum.auto()
    # Failures.
    NO_CONVERGENCE = enum.auto()
    DIVERGED = enum.auto()
    WRONG_JACOBIAN = enum.auto()
    ZERO_JACOBIAN = enum.auto()
    INDEFINITE_M = enum.auto()
    UNSYMMETRIC_M = enum.auto()
    NONLINEAR_M = enum.auto()
    WRONG_ADJOINT = enum.auto()
    BAD_PARAMETER = enum.auto()
    BAD_BOUNDS = enum.auto()
    BAD_COUNTS = enum.auto()
    NONFINITE_M = enum.auto()
    NONFINITE_A = enum.auto()
    NONFINITE_START = enum.auto()
    BAD_COVARIATES = enum.auto()
    NO_DATA = enum.auto()
    NONFINITE_PRIOR_MEAN = enum.auto()
    NONFINITE_B = enum.auto()
    NONFINITE_WEIGHTS = enum.auto()
    WRONG_STRUCTURE = enum.auto()


MESSAGES = {
    Code.SUCCESS: "Success.",
    Code.RESIDUAL_NOT_NOISE: "The residual is not noise: neighbouring entries are strongly correlated, so lambda is in "
    "doubt. Look at plot.residual. Likely causes: a wrong A (its width, origin or centre), a grid for x that is "
    "smaller than the object, bounds that x breaks, a baseline (pass covariates), or correlated noise (pass whiten).",
    Code.WRONG_BOUNDARY: "The boundary does not fit the data: the fit is far worse at the edge than inside. If the "
    'scene runs past the frame, use deblur, or Convolution(..., boundary="unknown").',
    Code.OUTLYING_DATA: "A few data lie far from the fit, as hot pixels do, and have spoilt lambda and x. Pass "
    "noise=Outliers(), or mask them with weights.",
    Code.NOT_SMOOTH: "The Regularizer has a corner at x, where the iteration stalls, so x may be several percent from "
    "the minimiser. Write sqrt(v**2 + beta**2) for abs(v), and softplus for relu; or use TotalVariation, Sparsity or a "
    "Term, which allow a sharp corner.",
    Code.BAD_COUNTS: "Poisson needs a positive gain, and counts that are not negative. Do not subtract a background "
    "from b: pass it as background. If b has read noise, pass read_noise.",
    Code.BAD_COVARIATES: "covariates has non-finite values (NaN or inf), or a column that depends on the others.",
    Code.NO_DATA: "There are no data: every weight is zero, or A or its mask is. Check that the mask is true where a "
    "datum was measured, and not where it is missing.",
    Code.LOW_PRECISION: "Rounding error has left x short of its tolerance. Use float64 arrays after "
    f"{X64_ADVICE}. Or, in Tikhonov, raise rtol; in SPR or Hybrid, take fewer steps or an alpha nearer lambda.",
    Code.INEXACT_ERROR_BARS: "std and the samples cannot be trusted where x is least certain: A'A + lam M is too "
    "nearly singular for this precision, or for an M whose square root is not known. Or the fit leaves too few data to "
    "estimate noise_std. Use float64, give M as gram(L), give noise_std, or pass Tikhonov(inner=Direct()).",
    Code.ROUNDED_COORDINATES: "The traced coordinates of an Interpolation have too few digits for the size of its "
    "cells, as map coordinates do in float32. Subtract an origin before they enter jit, or build it outside.",
    Code.TOO_FEW_DATA: "There are too few data for GCV to tell noise from signal: every closer fit is as plausible, "
    "so x may be oversmoothed, or fit the noise. Give the noise level with Discrepancy(noise_norm) or UPRE(noise_std).",
    Code.INEXACT_INNER: "An inner CG solve did not converge, so the steps are not those of exact pGKB. Raise "
    "CG's max_steps or rtol, or use a larger alpha.",
    Code.STOP_NOT_MET: "The stopping rule was not met; x is the last iterate. Raise max_steps, lower alpha, "
    "or check that noise_norm is not too small.",
    Code.PASSES_NOT_SETTLED: "The passes of lagged diffusivity did not settle; x is the last. Use Tikhonov(), or a "
    "larger beta or threshold.",
    Code.LAMBDAS_NOT_SETTLED: "The search for the lambdas of Penalties did not settle; x is the best so far. Drop a "
    "penalty that does another's job, or use float64.",
    Code.NO_CORNER: "The L-curve has no corner in the range covered. Raise max_steps, or use another rule.",
    Code.NO_ROOT: "The discrepancy equation has no root: no lambda gives a residual of tau * noise_norm, and "
    "x is the closest fit. Check that noise_norm is the 2-norm of the whole weighted noise, or use GCV.",
    Code.FLAT_CRITERION: "The rule's criterion is flat, or least at an end of its range, so the data do not "
    "determine lambda. Give the noise level with Discrepancy(noise_norm), or use Fixed(lam).",
    Code.SHARED_NULL_SPACE: "A and M share a null space to working precision, so x is one minimiser of many. "
    "Add a small multiple of the identity to M, or use float64.",
    Code.NO_CONVERGENCE: "The solve did not converge. Raise max_steps (the solver's, or CG's), raise rtol, "
    "or give CG a preconditioner. With Discrepancy, check that noise_norm is not too small. A Regularizer must be "
    "smooth and bounded below, and a Denoiser must not amplify differences: if yours does, take a few steps, with "
    "Tikhonov(Fixed(lam), steps=8). "
    f"float32 may be too coarse: use float64 arrays after {X64_ADVICE}.",
    Code.DIVERGED: "The iteration diverges: x grows without bound. The Regularizer is unbounded below (check its "
    "sign), or the Denoiser amplifies differences between images (limit its Lipschitz constant to 1).",
    Code.STEPS_NOT_SETTLED: "Gauss-Newton ran out of steps; x is the best so far. Pass this solution as x0 to go on, "
    "or raise max_steps.",
    Code.LINE_SEARCH_STALLED: "No step of Gauss-Newton, however short, lowers the objective; x is the best so far. f "
    "may be noisy, not smooth or not finite near x, or its Jacobian inexact. Tighten f's own tolerances, use float64, "
    "or keep x where f is valid with bounds.",
    Code.WRONG_JACOBIAN: "The Jacobian disagrees with finite differences of f by over 10%. If x or the data are "
    "logarithms, check the chain rule. Check the order of its rows and columns, and that f is smooth and not noisy.",
    Code.ZERO_JACOBIAN: "The Jacobian of f is zero at the start, or where the steps led, as that of x**2 is at 0. "
    "Start elsewhere, with x0 or prior_mean.",
    Code.NONFINITE_START: "f is not finite at the start, which is x0, else prior_mean, else zero. Give an x0 at which "
    "it is.",
    Code.INDEFINITE_M: "M is indefinite: x'Mx < 0 for some x. M must be positive semidefinite: check the "
    "signs of its weights, or build it as gram(L). For error bars, a Regularizer must be convex at x.",
    Code.UNSYMMETRIC_M: "M is not symmetric (Hermitian). To penalise |Lx|^2, pass M = gram(L), not L. For x - D(x), "
    "pass Denoiser(D).",
    Code.NONLINEAR_M: "M, the L of gram(L), or the features of a Term or Sparsity is not linear. A layer with a bias "
    "is not. Write the penalty as a function R(x) and pass Regularizer(R). For x - D(x), pass Denoiser(D).",
    Code.WRONG_ADJOINT: "A is not linear, or its adjoint is wrong. Wrap a model that is not linear in NonLinear(f, "
    "shape). Otherwise run check_adjoint(A), and leave out `adjoint` "
    "to have it derived. If A is linear only over the reals (rfft, a real part, a conjugate), pass real=True.",
    Code.WRONG_STRUCTURE: "The structure() of your subclass of Operator claims what is not true of its mv. Correct it "
    "and the methods that it names, or return Operator.structure(self).",
    Code.BAD_PARAMETER: "A number in the solver or its rule (alpha, lam, noise_norm, ...) is non-finite, "
    "negative, or zero where it must be positive. When tuning it, optimise its logarithm.",
    Code.BAD_BOUNDS: "bounds has a NaN, or a lower bound above its upper one. Use None or inf for no bound.",
    Code.NONFINITE_M: _NONFINITE.format(
        "M",
        "Check the arrays it is built from, and that no factor on a penalty is negative. A Regularizer, its gradient "
        "and a Denoiser must be finite: write sqrt(v + beta**2), not sqrt(v).",
    ),
    Code.NONFINITE_A: _NONFINITE.format("A", "Check the arrays it is built from; of a NonLinear, its Jacobian."),
    Code.NONFINITE_PRIOR_MEAN: _NONFINITE.format("prior_mean", "Replace them with a finite guess."),
    Code.NONFINITE_B: _NONFINITE.format("b", "Mask such data with weights=jnp.isfinite(b)."),
    Code.NONFINITE_WEIGHTS: _NONFINITE.format("weights", "Use 0 to mask a datum."),
}
"""Each outcome has a message that gives its cause and its remedy."""


def flag(condition: Any, code: Any) -> Outcome:
    """Return `code` if `condition` holds, and otherwise success."""
    return where(condition, literal(code) if isinstance(code, int) else code.astype(np.int32), literal(Code.SUCCESS))


def worst(*codes: Outcome) -> Outcome:
    """Return the outcome that takes precedence."""
    return functools.reduce(jnp.maximum, codes)


class Status(eqx.Module):
    """The outcome of a solve, or of each solve in a batch. Compare with a name: `status == "no_root"`."""

    code: Int[Array, "*batch"]

    @property
    def failed(self) -> Bool[Array, "*batch"]:
        """True for a failure, false for success or a caution."""
        return self.code >= Code.NO_CONVERGENCE

    @property
    def name(self) -> Any:
        """The outcome's name, or a list of them for a batch."""
        return np.array([c.name.lower() for c in Code])[np.asarray(self.code)].tolist()

    @property
    def message(self) -> str:
        """The cause and the remedy, for each different outcome."""
        return " ".join(MESSAGES[Code(c)] for c in np.unique(self.code))

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            return self.code == Code[other.upper()]
        return self.code == getattr(other, "code", other)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __int__(self) -> int:
        return int(self.code)

    def __repr__(self) -> str:
        if not is_concrete(self.code):
            return "Status(traced)"
        return f"{self.name}: {self.message}" if np.any(self.code) else str(self.name)


class History(eqx.Module):
    """The norms, lambda and x at each step of a solve.

    Step k is in row k - 1, and rows of steps not taken are NaN. `x` is None without `keep_iterates`.
    """

    residual_norm: Float[Array, " max_steps"]
    penalty_norm: Float[Array, " max_steps"]
    """The norm of the penalty, sqrt(x'Mx)."""
    lam: Float[Array, " max_steps"]
    x: Inexact[Array, "max_steps *n"] | None

    @staticmethod
    def empty(steps: int, x: Vector, keep_iterates: bool) -> "History":
        """Return a history with room for this many steps, all NaN."""
        column = jnp.full(steps, jnp.nan, x.real.dtype)
        return History(column, column, column, jnp.full((steps, *x.shape), jnp.nan, x.dtype) if keep_iterates else None)

    def with_step(self, step: Index, wanted: Flag, entry: "History") -> "History":
        """Return the history with `entry` as the row of `step`, if the entry is `wanted` and there is room."""
        k = jnp.maximum(step - 1, 0)
        wanted = wanted & (step <= len(self.lam))
        here = wanted & (jnp.arange(len(self.lam)) == k)
        residual, penalty, lam = (where(here, getattr(entry, name), getattr(self, name)) for name in _COLUMNS)
        if self.x is None or entry.x is None:
            return History(residual, penalty, lam, None)
        return History(residual, penalty, lam, put(self.x, k, where(wanted, entry.x, row(self.x, k))))


class Solution(eqx.Module):
    """The answer and how it was reached. For a stack, each field has an entry per sample."""

    x: Vector
    """The unknowns, with the shape, or the pytree, that A takes."""
    lam: Float[Array, "*batch"]
    """The regularisation parameter lambda. `SPR` gives 0, and `Penalties` gives a vector."""
    steps: Int[Array, "*batch"]
    """The number of outer steps, which is 1 for a direct solve. With `LCurve` in `SPR`, the step chosen."""
    residual_norm: Float[Array, "*batch"]
    """The norm of the weighted residual, |weights * (Ax - b)|."""
    criterion: Float[Array, "*batch"]
    """The rule's objective at `lam`."""
    status: Status
    """How the solve ended."""
    history: History
    """`residual_norm`, `penalty_norm`, `lam` and `x` at each step. Step k is in row k - 1; unused rows are NaN."""
    engine: str = eqx.field(static=True, default="pgkb")
    """The name of the engine that ran."""
    curve: Curve | None = None
    """What the rule of `Tikhonov` saw, if it needed a curve. From pgkb and split it holds only near `lam`, and from
    a large transform to about 1%. `rule.criterion(curve, lam)` is the rule's value at another lambda."""
    dof: Float[Array, "*batch"] | None = None
    """The degrees of freedom of the fit. `dof` and `noise_std` are NaN if the solve had no need of a trace."""
    noise_std: Float[Array, "*batch"] | None = None
    """The deviation of one weighted datum, as |Ax - b| / sqrt(m - dof) estimates it."""
    coefficients: Inexact[Array, "*batch columns"] | None = None
    """The coefficients of the `covariates`."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """True for success only: false for a caution as well as for a failure."""
        return self.status.code == Code.SUCCESS

    def __repr__(self) -> str:
        if not all(map(eqx.is_array, (self.lam, self.steps, self.status.code))):  # The fields are not arrays.
            return eqx.tree_pformat(self)
        types = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", self.x)
        fields = [f"x: {types}"]
        if all(map(is_concrete, (self.lam, self.steps, self.residual_norm))):
            for name in ("lam", "steps", "residual_norm"):
                text = np.array2string(
                    np.asarray(getattr(self, name)), threshold=8, formatter={"float": "{:.4g}".format}
                )
                fields.append(f"{name}={text}")
        return f"Solution({', '.join(fields)}, engine={self.engine}, status={self.status!r})"
