"""Plots and the progress bar."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, gsvd

import jaxpgkb as pg

A, b, M = blur()


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_the_curves_are_those_of_the_problem(ax):
    sol = pg.solve(A, b, M)
    assert pg.plot.gcv(sol, A, b, M, ax=ax) is ax
    lams, values = ax.lines[0].get_data()
    assert_allclose([lams[values.argmin()], values.min()], [sol.lam, sol.criterion])
    assert_allclose(
        pg.plot.lcurve(sol, A, b, M).lines[1].get_xydata()[0], [sol.residual_norm, np.linalg.norm(np.diff(sol.x))]
    )
    xi = gsvd(A, M, float(sol.lam))[0]
    assert_allclose(pg.plot.filter_factors(sol, A, b, M).lines[0].get_ydata(), xi, atol=1e-7)
    left, right = pg.plot.residual(sol, A, b).child_axes
    r = b - A @ sol.x
    assert_allclose(left.lines[0].get_ydata(), r, atol=1e-12)
    assert_allclose(right.lines[0].get_ydata()[0], np.corrcoef(r[1:], r[:-1])[0, 1], atol=0.02)
    assert_allclose(pg.plot.solution(sol, b).lines[1].get_ydata(), sol.x)


def test_steps_are_drawn_and_shown(ax, capsys):
    sol = pg.solve(A, b, M, pg.SPR(max_steps=7, keep_iterates=True, progress=True))
    assert_allclose(pg.plot.lcurve(sol, ax=ax).lines[0].get_xdata(), sol.history.residual_norm)
    assert pg.plot.convergence(sol, sol.x).lines[0].get_ydata()[-1] < 1e-12
    assert len(pg.plot.convergence(sol).lines) == 3
    assert "7/7" in capsys.readouterr().err


def test_a_band_is_the_interval(ax):
    post = pg.posterior(A, b, M)
    edge = pg.plot.band(post, 0.9, ax=ax).collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(edge[edge[:, 0] == 7, 1]), np.array(post.interval(0.9))[:, 7])


def test_the_residual_of_a_deblur_leaves_out_the_edge(ax):
    p, solver = pg.problems.snapshot(16, radius=1), pg.Tikhonov(pg.Fixed(0.01))
    cropped = pg.deblur(p.b, p.A.psf, solver, penalty=pg.GradientPenalty)
    op = pg.Convolution(p.A.psf, p.b.shape, "unknown")
    whole = p.b - op @ pg.solve(op, p.b, pg.GradientPenalty(op.in_shape), solver).x
    shown = pg.plot.residual(cropped, op, p.b, ax=ax).child_axes[0].images[0].get_array()
    assert_allclose(shown, np.pad(whole[1:-1, 1:-1], 1), atol=1e-9)
