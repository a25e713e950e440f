"""Tables 1 and 2 and Figures 1 to 8 of Li (2024), beside the paper's values.

The M of gauss1d and defocus is built from the true solution, as in the paper.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxpgkb as pg

from .common import defocus, gallery, options, table
from .comparisons import finite_element_diffusion, joint_bidiagonalization, mlsqr

METHODS = ["Best", "Discrepancy", "L-curve", "Secant update", "WGCV"]
# alpha, the most steps, the figure's number, and the paper's errors (steps).
SETTINGS = {
    "deriv2": (10, 25, 3, ["0.0064 (12)", "0.0087 (10)", "0.0120 (8)", "0.0105 (16)", "0.0165 (24)"]),
    "gauss1d": (1, 25, 5, ["0.000224 (4)", "0.000304 (3)", "0.000568 (5)", "0.000646 (11)", "0.000615 (25)"]),
    "defocus": (0.1, 200, 7, ["0.0422 (141)", "0.0515 (77)", "0.0508 (79)", "0.0539 (101)", "0.1717 (195)"]),
    "diffusion": (1, 150, 8, ["0.0497 (90)", "0.0602 (71)", "0.0526 (83)", "0.0578 (93)", "0.0946 (91)"]),
}


def errors(p: pg.problems.Problem, iterates: Any) -> np.ndarray:
    found = np.asarray(p.error(iterates))
    return found[np.isfinite(found)]


def draw_errors(ax: Any, curves: dict[str, np.ndarray], title: str = "") -> None:
    for (label, values), style in zip(curves.items(), ["-", "--", "-.", ":"], strict=False):
        ax.semilogy(np.arange(1, len(values) + 1), values, style, label=label)
    ax.set(xlabel="step", ylabel="relative error", title=title)
    ax.legend()


def compare(name: str, p: pg.problems.Problem, out: Path) -> list[list[str]]:
    """A problem's rows of its table, and its figure of errors and solutions."""
    alpha, steps, number, published = SETTINGS[name]

    def solve(solver: Any, rule: Any) -> pg.Solution:
        return solver(rule, alpha=alpha, max_steps=steps, keep_iterates=True)(p.A, p.b, p.M, throw=False)

    corner, discrepancy = solve(pg.SPR, pg.LCurve()), solve(pg.SPR, pg.Discrepancy(p.noise_norm))
    secant, wgcv = solve(pg.Hybrid, pg.SecantUpdate(p.noise_norm)), solve(pg.Hybrid, pg.WGCV())
    curves = {
        label: errors(p, s.history.x) for label, s in (("SPR", corner), ("Secant update", secant), ("WGCV", wgcv))
    }
    best = int(curves["SPR"].argmin())
    found = [(corner.history.x[best], best + 1)] + [(s.x, int(s.steps)) for s in (discrepancy, corner, secant, wgcv)]

    figure = Figure(figsize=(11, 4.4), layout="constrained")
    axes = figure.subplot_mosaic([["errors", "errors", *METHODS[:2]], ["errors", "errors", *METHODS[3:]]])
    for method, (x, k), marker in zip(METHODS, found, "*osD^", strict=True):
        axes["errors"].plot(k, p.error(x), "k" + marker, fillstyle="none", label=f"{method}: step {k}")
        if method in axes:
            axes[method].set_title(method, fontsize=10)
            if x.ndim == 1:
                axes[method].plot(p.x_true, "k--", x, "C0", linewidth=1)
            else:
                axes[method].imshow(x, cmap="gray", vmin=0, vmax=p.x_true.max())
                axes[method].set_axis_off()
    draw_errors(axes["errors"], curves, name)
    figure.savefig(out / f"figure{number}.png", dpi=100)
    return [[name, *(f"{p.error(x):.3g} ({k})" for x, k in found)], ["(paper)", *published]]


def sensitivity(p: pg.problems.Problem, peer: dict[str, Any], alphas: list[float], alpha: float, path: Path) -> None:
    """Semi-convergence for several alphas, and for several inner tolerances."""

    def curve(alpha: float, inner: Any) -> np.ndarray:
        solver = pg.SPR(alpha=alpha, max_steps=25, inner=inner, keep_iterates=True)
        return errors(p, solver(p.A, p.b, p.M, throw=False).history.x)

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    by_alpha = {f"alpha = {a:g}": curve(a, pg.Direct()) for a in alphas}
    draw_errors(left, {label: errors(p, xs) for label, xs in peer.items()} | by_alpha, "exact inner solves")
    inners = {"exact": pg.Direct(), "CG to 1e-6": pg.CG(1e-6), "CG to 1e-4": pg.CG(1e-4)}
    draw_errors(right, {label: curve(alpha, inner) for label, inner in inners.items()}, f"alpha = {alpha:g}")
    figure.savefig(path, dpi=100)


def small(out: Path) -> None:
    problems = {"deriv2": pg.problems.deriv2(), "gauss1d": pg.problems.gauss1d()}
    figure = Figure(figsize=(9, 5), layout="constrained")
    for (name, p), (left, right) in zip(problems.items(), figure.subplots(2, 2), strict=True):
        left.set_title(f"{name}: true solution")
        left.plot(p.x_true)
        right.set_title(f"{name}: data")
        right.plot(p.b)
    figure.savefig(out / "figure1.png", dpi=100)

    p = problems["deriv2"]
    jbd = joint_bidiagonalization(np.asarray(p.A.to_dense()), np.diff(np.eye(p.b.size), axis=0), np.asarray(p.b), 25)
    sensitivity(p, {"JBD": jbd[0]}, [1, 0.001, 100], 10, out / "figure2.png")
    p = problems["gauss1d"]
    peer = mlsqr(*map(np.asarray, (p.A.to_dense(), p.M.to_dense(), p.b)), 25)
    sensitivity(p, {"MLSQR": peer}, [1, 0.01, 10], 1, out / "figure4.png")
    table(out / "table1.md", ["Problem", *METHODS], [r for item in problems.items() for r in compare(*item, out)])


def large(out: Path, data: Path | None) -> None:
    problems = {"defocus": defocus(data), "diffusion": pg.problems.diffusion()}
    images = {
        f"{name}: {label}": v for name, p in problems.items() for label, v in (("truth", p.x_true), ("data", p.b))
    }
    gallery(out / "figure6.png", images, columns=2)
    table(out / "table2.md", ["Problem", *METHODS], [r for item in problems.items() for r in compare(*item, out)])
    p = problems["diffusion"]
    stepped = finite_element_diffusion(np.asarray(p.x_true))
    gap = np.linalg.norm(p.A @ p.x_true - stepped) / np.linalg.norm(stepped)
    print(f"Diffusion differs from finite-element time stepping by {gap:.1e}.")


def main() -> None:
    args = options(__doc__, ["small", "large"])
    if "small" in args.only:
        small(args.out)
    if "large" in args.only:
        large(args.out, args.data)


if __name__ == "__main__":
    main()
