"""Pictures of a solve. Each function draws on `ax`, or on new axes, and returns them."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .curves import Curve
from .error_bars import Posterior
from .linear.dense import DenseGSVD
from .operators.algebra import Identity
from .operators.convolution import Convolution
from .operators.inputs import ravel, shape_of
from .operators.penalty import as_penalty
from .plumbing.arrays import Scalar
from .problem.arguments import read
from .problem.checks import correlation
from .problem.fidelity import Fidelity
from .problem.normalise import normalise
from .rules.base import ParameterRule
from .rules.gcv import GCV
from .solution import Outcome, Solution
from .solvers.tikhonov import Tikhonov

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["band", "convergence", "filter_factors", "gcv", "lcurve", "residual", "solution"]

_POINTS = 61
"""A plot over lambda has this many points. The number is odd, so that the middle point is the solution's lambda."""
_LAGS = 20
"""The autocorrelation of the residual is drawn up to this lag."""


def _axes(ax: "Axes | None", figsize: tuple[float, float] = (5.5, 3.8), **labels: str) -> "Axes":
    """Return `ax`, or new axes, with these labels."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=figsize, layout="constrained")[1]
    ax.set(**labels)
    return ax


def _require_one_sample(sol: Solution) -> None:
    if sol.steps.ndim:
        raise ValueError("This plot is of one solve, but the solution is of a stack. Solve one sample to draw it.")


def _quadratic_penalty(M: Any, sol: Solution) -> Any:
    """Return the quadratic model of the penalty M at the solution's x, with a single lambda."""
    _require_one_sample(sol)
    if sol.engine in ("lbfgs", "anderson"):
        raise TypeError("This plot needs an M, which a Regularizer or a Denoiser lacks. Near lam, use sol.curve.")
    return as_penalty(M)._on_shape(shape_of(sol.x))._with_one_lambda(sol.lam)[0].linearize(ravel(sol.x))


def solution(sol: Solution, b: Any = None, x_true: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Draw x, beside the data and the truth if they are given. A volume is shown by its middle slice."""
    given = {"data": b, "solution": sol.x, "truth": x_true}
    shown = {name: np.abs(v) if np.iscomplexobj(v) else np.asarray(v) for name, v in given.items() if v is not None}
    x = shown["solution"]
    if x.ndim == 1:
        ax = _axes(ax, xlabel="index")
        styles: dict[str, Any] = {"data": ".C7", "solution": "-C0", "truth": "--k"}
        for name, v in shown.items():
            ax.plot(np.linspace(0, x.size - 1, v.size), v.ravel(), styles[name], markersize=3, label=name)
        ax.legend()
        return ax
    ax = _axes(ax, (3.4 * len(shown), 3.7))
    ax.set_axis_off()
    for i, (name, v) in enumerate(shown.items()):
        panel = ax.inset_axes(((i + 0.02) / len(shown), 0, 0.96 / len(shown), 0.93), title=name, xticks=[], yticks=[])
        low, high = np.nanpercentile(shown.get("truth", x) if v.shape == x.shape else v, [0.1, 99.9])
        image = np.clip((v - low) / ((high - low) or 1), 0, 1)
        while image.ndim > 2 and image.shape[2:] != (3,):
            image = image[len(image) // 2]
        if image.ndim == 1:
            panel.plot(v)
        else:
            panel.imshow(image, cmap="gray", vmin=0, vmax=1, aspect="equal" if v.shape == x.shape else "auto")
    return ax


def band(post: Posterior, level: float = 0.95, *, coordinates: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a signal x with its interval, over the index or `coordinates`. An image or volume gets a map of `std`."""
    _require_one_sample(post.solution)
    x, std = np.asarray(post.solution.x), np.asarray(post.std)
    if x.ndim == 1:
        t = np.arange(len(x)) if coordinates is None else coordinates
        low, high = post.interval(level)
        ax = _axes(ax, xlabel="index" if coordinates is None else "")
        (line,) = ax.plot(t, x.real, label="solution")
        ax.fill_between(t, low.real, high.real, color=line.get_color(), alpha=0.3, lw=0, label=f"{level:.0%} interval")
        ax.legend()
        return ax
    ax = _axes(ax, (4.8, 3.8), title="standard deviation")
    ax.figure.colorbar(ax.imshow(std[tuple(n // 2 for n in std.shape[:-2])], cmap="magma", vmin=0), ax=ax)
    return ax


def residual(sol: Solution, A: Any, b: Any, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw the residual, and its autocorrelation along each axis with the band that holds 95% of white noise's.

    `options` are the `weights`, `whiten`, `covariates` and `noise` that `solve` was given. For a result of
    `deblur`, A is `Convolution(psf / psf.sum(), image.shape, "unknown")`, and the edge is left out.
    """
    _require_one_sample(sol)
    x = sol.x
    if isinstance(A, Convolution) and x.shape == A.out_shape != A.in_shape:
        # `deblur` has cropped x, so only the data that see nothing beyond the crop are kept.
        inside = jnp.ones(np.subtract(x.shape, np.sum(A.margins, 1)), bool)
        x = jnp.pad(x, A.margins)
        options["weights"] = jnp.pad(inside, A.margins) * options.get("weights", 1)
    request = read(A, b, Identity(x.shape), **options)
    fitted = Fidelity.of(request.A, request.arrays, request.whiten, request.noise).fit(x)
    values = fitted.standardised
    ax = _axes(ax, (9, 3.6))
    ax.set_axis_off()
    left, right = ax.inset_axes((0, 0, 0.5, 1), title="residual"), ax.inset_axes((0.6, 0, 0.4, 1), xlabel="lag")
    image = values.real[tuple(n // 2 for n in values.shape[:-2])]
    if image.ndim == 1:
        left.plot(np.where(image == 0, np.nan, image), ".", markersize=3)
    else:
        limit = np.percentile(np.abs(image), 99.5)
        left.imshow(image, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    for axis, n in enumerate(values.shape):
        lags = range(1, min(_LAGS, n - 1) + 1)
        right.plot(lags, [correlation(values, values != 0, axis, lag) for lag in lags], ".-", label=f"axis {axis}")
    right.axhspan(-2 / values.size**0.5, 2 / values.size**0.5, color="C7", alpha=0.3, label="white noise")
    right.set(title="autocorrelation", ylim=(-1, 1))
    right.locator_params("x", integer=True)
    right.legend()
    return ax


def convergence(sol: Solution, x_true: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the residual norm, the penalty norm and lambda at each step, relative to their last values.

    With `x_true`, the relative error at each step is drawn instead, which needs `keep_iterates=True`.
    """
    _require_one_sample(sol)
    history = sol.history
    taken = int(np.isfinite(history.residual_norm).sum())
    if x_true is None:
        series = {"residual norm": history.residual_norm, "penalty norm": history.penalty_norm, "lambda": history.lam}
        curves = {name: np.asarray(v[:taken] / v[taken - 1]) for name, v in series.items() if v[taken - 1] > 0}
    elif history.x is None:
        raise ValueError("The error at each step needs the iterates. Give the solver keep_iterates=True.")
    else:
        errors = np.asarray(history.x[:taken] - x_true).reshape(taken, -1)
        curves = {"error": np.linalg.norm(errors, axis=1) / np.linalg.norm(x_true)}
    ax = _axes(ax, xlabel="step", ylabel="relative to the last step" if x_true is None else "relative error")
    for name, values in curves.items():
        ax.semilogy(np.arange(1, taken + 1), values, ".-", label=name)
    ax.locator_params("x", integer=True)
    ax.axvline(int(sol.steps), color="C7", linestyle=":", label="returned")
    ax.legend()
    return ax


class _HeldAt(ParameterRule):
    """A rule that holds lambda at `lam`, so that the solve leaves a curve that is accurate there."""

    lam: Scalar
    order: ClassVar[int] = GCV.order

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return GCV().criterion(curve, lam)

    def choose(self, curve: Curve, low: Scalar, high: Scalar) -> tuple[Scalar, Outcome]:
        return self.lam, jnp.int32(0)


def _sweep(
    sol: Solution, value: Callable[[Curve, Scalar], Any], A: Any, b: Any, M: Any, decades: float, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return lambdas around `sol.lam`, which is the middle one, and `value` at each.

    An exact curve gives all the values. The curve of pgkb holds for a decade, so each further decade takes a solve.
    """

    def solved_at(lam: float) -> Solution:
        if A is None or b is None:
            raise ValueError("This plot has to solve again at other lambdas. Pass A, b and M.")
        return Tikhonov(_HeldAt(jnp.asarray(lam)), alpha=lam)(A, b, _quadratic_penalty(M, sol), throw=False, **options)

    if sol.lam.ndim or not sol.lam > 0:
        raise ValueError("This plot is over lambda, so it needs a solution with one lam, above 0.")
    exponents = np.linspace(-decades, decades, _POINTS)
    lam = float(sol.lam)
    known = sol.engine != "split" and sol.curve is not None and np.all(np.isfinite(value(sol.curve, sol.lam)))
    middle = sol if known else solved_at(lam)
    # Each lambda is read from the curve of its nearest decade for pgkb, and from the middle curve otherwise.
    nearest = np.rint(exponents) * (middle.engine == "pgkb")
    values = []
    for decade in np.unique(nearest):
        curve = (solved_at(lam * 10**decade) if decade else middle).curve
        assert curve is not None
        lams = jnp.asarray(lam * 10 ** exponents[nearest == decade], sol.lam.dtype)
        values.append(jax.vmap(functools.partial(value, curve))(lams))
    return lam * 10**exponents, np.concatenate(values)


def _norms(curve: Curve, lam: Scalar) -> Any:
    return jnp.stack([curve.residual_norm(lam), curve.penalty_norm(lam)])


def lcurve(
    sol: Solution,
    A: Any = None,
    b: Any = None,
    M: Any = None,
    *,
    decades: float = 3,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw the penalty norm against the residual norm: over the steps of `SPR`, otherwise over lambda.

    `options` are the keywords that `solve` was given, such as `weights`.
    """
    _require_one_sample(sol)
    if not np.any(sol.lam):
        residuals, penalties = np.asarray(sol.history.residual_norm), np.asarray(sol.history.penalty_norm)
        chosen, label = int(sol.steps) - 1, f"step {int(sol.steps)}"
    else:
        residuals, penalties = _sweep(sol, _norms, A, b, M, decades, **options)[1].T
        chosen, label = len(residuals) // 2, rf"$\lambda$ = {float(sol.lam):.3g}"
    ax = _axes(ax, xlabel=r"$\|Ax - b\|$", ylabel=r"$\sqrt{x^T M x}$")
    ax.loglog(residuals, penalties, ".-")
    ax.tick_params("x", which="both", labelrotation=40)  # A short range gets many labels.
    ax.plot(residuals[chosen], penalties[chosen], "oC3", label=label)
    ax.legend()
    return ax


def gcv(
    sol: Solution,
    A: Any = None,
    b: Any = None,
    M: Any = None,
    *,
    decades: float = 3,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw the criterion of `GCV()` over lambda, with `sol.lam` marked. `options` are as in `lcurve`."""
    _require_one_sample(sol)
    lams, values = _sweep(sol, GCV().criterion, A, b, M, decades, **options)
    ax = _axes(ax, xlabel=r"$\lambda$", ylabel="GCV")
    ax.loglog(lams, values, ".-")
    ax.plot(lams[len(lams) // 2], values[len(lams) // 2], "oC3", label=rf"$\lambda$ = {float(sol.lam):.3g}")
    ax.legend()
    return ax


def filter_factors(
    sol: Solution, A: Any, b: Any, M: Any = None, *, weights: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the share of each generalised singular component of b that x fits, for any solver. A and M are formed."""
    request = read(A, b, _quadratic_penalty(M, sol), weights=weights)
    problem = normalise(request)[0]
    system = problem.system
    gsvd = DenseGSVD(system).gsvd
    data, fitted = (gsvd.fit(v.ravel()).data for v in (system.b, system.A.mv(sol.x / problem.x_unit)))
    factors = np.asarray(fitted / data).real[np.asarray(gsvd.modes.c > 0)]
    ax = _axes(ax, xlabel="generalised singular component", ylabel="filter factor")
    ax.semilogx(np.arange(1, len(factors) + 1), factors, ".-")
    return ax
