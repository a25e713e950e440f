"""Programs written against release 74404a1 keep working. `released/` holds its manual's examples: never edit them."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, error, tikhonov

import jaxpgkb as pg

A, b, M = blur()


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("released/*.py")), ids=lambda path: path.stem)
def test_the_manuals_examples(path):
    assert runpy.run_path(str(path))["pg"] is pg  # they make assertions of their own


class Matrix(pg.Operator):
    entries: jax.Array

    def __init__(self, entries):
        self.out_shape, self.in_shape, self.entries = entries.shape[:1], entries.shape[1:], jnp.asarray(entries)

    def mv(self, x):
        return self.entries @ x


class Hidden(Matrix):
    @property
    def explicit(self):
        return False

    def diagonal(self):
        return jnp.diagonal(self.entries)


class FifthStep(pg.StoppingRule):
    def stop(self, residual_norms, penalty_norms, step):
        return step >= 5


class Halving(pg.HybridRule):
    def start(self, lam):
        return jnp.ones_like(lam)

    def update(self, memory, problem):
        return memory / 2, memory, problem.residual_norm(memory), problem.steps >= 4


@pytest.mark.parametrize(("kind", "engine"), [(Matrix, "dense"), (Hidden, "cg")])
def test_a_users_operator(kind, engine):
    sol = pg.solve(kind(A), b, kind(M), pg.Tikhonov(pg.Fixed(0.1)))
    assert sol.engine == engine
    assert error(sol.x, tikhonov(A, b, M, 0.1)) < 1e-7


def test_a_users_rules():
    stopped = pg.solve(A, b, M, pg.SPR(FifthStep(), max_steps=8, keep_iterates=True))
    assert stopped.steps == 5
    assert_allclose(stopped.residual_norm, np.linalg.norm(A @ stopped.history.x[4] - b))
    assert pg.solve(A, b, M, pg.Hybrid(Halving(), max_steps=8)).lam == 1 / 8
