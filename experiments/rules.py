"""How close GCV comes to the best lambda: six 1-D problems, two noise levels, many draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

import jaxpgkb as pg

from .common import as_function, options, table

PROBLEMS = ["shaw", "phillips", "gravity", "heat", "deriv2", "gauss1d"]


def excess_errors(
    form: Callable[[np.ndarray], Any], n: int, draws: int, rule: Any = pg.GCV()
) -> tuple[np.ndarray, np.ndarray, set[str]]:
    """The error divided by the least error over lambda, `ok`, and the engines. The penalty is on first differences."""
    M, lams, ratios, ok, engines = pg.GradientPenalty(n), np.logspace(-12, 8, 400)[:, None], [], [], set()
    for name in PROBLEMS:
        p = getattr(pg.problems, name)(n)
        A, x = np.asarray(p.A.to_dense()), np.asarray(p.x_true)
        A = A / np.linalg.norm(A, 2)
        xi, Z = scipy.linalg.eigh(A.T @ A, A.T @ A + np.asarray(M.to_dense()))
        for level in (1e-3, 1e-2):
            for e in np.random.default_rng(len(ratios)).standard_normal((draws, n)):
                b = A @ x + level * np.linalg.norm(A @ x) / np.linalg.norm(e) * e
                best = np.linalg.norm((b @ A @ Z / (xi + lams * (1 - xi))) @ Z.T - x, axis=1).min()
                sol = pg.solve(form(A), b, M, pg.Tikhonov(rule), throw=False)
                ratios.append(np.linalg.norm(sol.x - x) / best)
                ok.append(bool(sol.ok))
                engines.add(sol.engine)
    return np.array(ratios), np.array(ok), engines


def main() -> None:
    args, rows = options(__doc__), []
    for label, form, n, draws, rule in [
        ("`GCV()`, a matrix", np.asarray, 300, 20, pg.GCV()),
        ("`GCV(guard=0)`, a matrix", np.asarray, 300, 20, pg.GCV(guard=0)),
        ("`GCV()`, a matrix", np.asarray, 32, 40, pg.GCV()),
        ("`GCV()`, a function, estimated trace", as_function, 600, 4, pg.GCV()),
    ]:
        ratios, ok, engines = excess_errors(form, n, draws, rule)
        spread = map(float, np.percentile(ratios, [50, 95, 100]))
        rows.append([label, *engines, n, len(ratios), *spread, int(np.sum(~ok)), float(ratios[ok].max())])
    header = ["Rule, and A as", "Engine", "n", "Solves", "Median", "95%", "Worst", "Cautions", "Worst without one"]
    table(args.out / "rules.md", header, rows)


if __name__ == "__main__":
    main()
