"""How close GCV comes to the best lambda: six 1-D problems, two noise levels, many draws."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg

import jaxpgkb as pg

from .common import options, table

PROBLEMS = ["shaw", "phillips", "gravity", "heat", "deriv2", "gauss1d"]


def excess_errors(form: Callable[[np.ndarray], Any], n: int, draws: int, rule: Any = pg.GCV()) -> np.ndarray:
    """The error divided by the least error over lambda, with first differences as the penalty."""
    M, lams, ratios = pg.GradientPenalty(n), np.logspace(-12, 8, 400)[:, None], []
    for name in PROBLEMS:
        p = getattr(pg.problems, name)(n)
        A, x = np.asarray(p.A.to_dense()), np.asarray(p.x_true)
        A = A / np.linalg.norm(A, 2)
        xi, Z = scipy.linalg.eigh(A.T @ A, A.T @ A + np.asarray(M.to_dense()))
        for level in (1e-3, 1e-2):
            for e in np.random.default_rng(len(ratios)).standard_normal((draws, n)):
                b = A @ x + level * np.linalg.norm(A @ x) / np.linalg.norm(e) * e
                best = np.linalg.norm((b @ A @ Z / (xi + lams * (1 - xi))) @ Z.T - x, axis=1).min()
                found = pg.solve(form(A), b, M, pg.Tikhonov(rule), throw=False).x
                ratios.append(np.linalg.norm(found - x) / best)
    return np.array(ratios)


def main() -> None:
    def function(A: np.ndarray) -> pg.Operator:
        return pg.as_operator(jax.tree_util.Partial(jax.numpy.matmul, A), len(A))

    args, rows = options(__doc__), []
    for label, form, n, draws, rule in [
        ("`GCV()`, a matrix", np.asarray, 300, 20, pg.GCV()),
        ("`GCV()`, a function", function, 300, 20, pg.GCV()),
        ("`GCV(guard=0)`, a matrix", np.asarray, 300, 20, pg.GCV(guard=0)),
        ("`GCV()`, a matrix", np.asarray, 32, 40, pg.GCV()),
        ("`GCV()`, a function, estimated trace", function, 600, 2, pg.GCV()),
    ]:
        ratios = excess_errors(form, n, draws, rule)
        rows.append([label, n, len(ratios), *map(float, np.percentile(ratios, [50, 95, 100]))])
    table(args.out / "rules.md", ["Rule, and A as", "n", "Solves", "Median", "95%", "Worst"], rows)


if __name__ == "__main__":
    main()
