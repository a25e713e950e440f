"""Programs and files of the releases 74404a1, e4c19ed, c25d34e and 7b4592c keep working.

`released/` holds the examples of the first manual, and its folders those of later ones, one program for each page.
A page of 7b4592c is left out only if today's page has all of its code unchanged, since `test_docs.py` runs that; the
README's program is kept in any case. Each program asserts something of its result.
Never edit them, but to take out what `CHANGELOG.md` says is gone.
"""

import runpy
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored
from numpy.testing import assert_allclose
from oracles import blur, error, tikhonov

import jaxpgkb as pg

A, b, M = blur()
RELEASED = Path(__file__).with_name("released")


@pytest.mark.parametrize("path", sorted(RELEASED.rglob("*.py")), ids=lambda p: p.relative_to(RELEASED).as_posix()[:-3])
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


def test_every_concrete_built_in_says_that_it_is_final():
    bases = {"Curve", "HybridRule", "Operator", "ParameterRule", "StoppingRule", "Term"}
    results = {"Posterior", "Solution", "SolveError", "SolveWarning", "Status"}
    for name in set(pg.__all__) - bases - results:
        if isinstance(parent := getattr(pg, name), type):
            with pytest.raises(TypeError, match=f"{name} is final.*subclass Operator"):
                type(parent)("Mine", (parent,), {})


@pytest.mark.parametrize(("A", "engine"), [(pg.Identity(32), "transform"), (pg.Convolution([1.0], 32), "banded")])
def test_a_false_structure_is_found_out_where_it_is_used(A, engine):
    penalty = pg.GradientPenalty(32)

    class Claiming(pg.Operator):
        ramp: jax.Array

        def mv(self, x):
            return self.ramp * penalty.mv(self.ramp * x)

        def structure(self):
            return penalty.structure()

        def symbol(self, transform):
            return penalty.symbol(transform)

        def differences(self):
            return penalty.differences()

    for top in (3, 1):
        op = Claiming((32,), (32,), jnp.linspace(1, top, 32))
        sol = pg.solve(A, b, op, pg.Tikhonov(pg.Fixed(0.5)), throw=False)
        assert sol.engine == engine
        right = error(sol.x, tikhonov(np.eye(32), b, op.to_dense(), 0.5)) < 1e-9
        assert right == (top == 1) and sol.status == ("success" if right else "wrong_structure")


def test_the_leaves_that_each_release_stored():
    def assert_same(found, expected):
        assert eqx.tree_equal(found, expected, typematch=False)

    assert_same(eqx.tree_deserialise_leaves(RELEASED / "e4c19ed.eqx", stored.second(3.0)), stored.second(2.0))

    like = stored.first(3.0)  # the step in docs/reference/penalties.md
    centre = like[0].factor.centre

    def all_but_centre(file, leaf):
        return leaf if leaf is centre else eqx.default_deserialise_filter_spec(file, leaf)

    assert_same(eqx.tree_deserialise_leaves(RELEASED / "74404a1.eqx", like, all_but_centre), stored.first(2.0))
