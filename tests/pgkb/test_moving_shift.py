"""The limit on how far pGKB moves lambda in one step."""

import numpy as np
from numpy.testing import assert_allclose
from oracles import blur

import jaxpgkb as pg

A, b, M = blur()


def test_pgkb_moves_lambda_by_at_most_a_decade_a_step():
    sol = pg.solve(A, b, M, pg.Tikhonov(alpha=1e5, inner=pg.CG()))
    moves = np.abs(np.diff(np.log10(sol.history.lam[: sol.steps])))
    assert sol.engine == "pgkb" and sol.lam < 1
    assert_allclose(moves.max(), 1)
