"""Programs and files of the releases 74404a1 and e4c19ed keep working.

`released/` holds the examples of the first manual, and `released/e4c19ed/` those that the second added or changed.
Never edit them.
"""

import importlib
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
from jaxpgkb.engines.exact import ExactEngine
from jaxpgkb.inverse.dense import DenseGSVD
from jaxpgkb.operators.square_root import root_product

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


class Ramped:
    """Scales x on its way in and out, so that no transform diagonalises the product."""

    def mv(self, x):
        ramp = jnp.linspace(1, 3, len(x))
        return ramp * super().mv(ramp * x)


def subclass(parent, mixin):
    """With the product from a mixin, or from a method of its own."""

    class Mixed(Ramped, parent):
        pass

    class Own(parent):
        def mv(self, x):
            return 3 * super().mv(x)

    return Mixed if mixin else Own


@pytest.mark.parametrize("mixin", [False, True])
@pytest.mark.parametrize(
    ("parent", "arguments"),
    [(pg.GradientPenalty, (32,)), (pg.MaternPenalty, (32, 3, 1)), (pg.Convolution, ([1, 2, 1], 32, "reflect"))],
    ids=["gradient", "matern", "convolution"],
)
def test_a_subclass_with_another_product_gets_the_minimiser(parent, arguments, mixin):
    op, one = subclass(parent, mixin)(*arguments), np.eye(32)
    matrix, is_model = np.asarray(jax.vmap(op.mv)(one)).T, parent is pg.Convolution
    sol = pg.solve(op if is_model else pg.Identity(32), b, None if is_model else op, pg.Tikhonov(pg.Fixed(0.5)))
    assert sol.engine == "dense"
    assert error(sol.x, tikhonov(matrix, b, one, 0.5) if is_model else tikhonov(one, b, matrix, 0.5)) < 1e-9


def test_a_subclass_does_not_inherit_a_square_root_or_an_adjoint():
    class Weighted(pg.TotalVariation):
        def features(self, x):
            return jnp.arange(1.0, 7) * super().features(x)

    x, K = np.sin(np.arange(6.0)), np.arange(1.0, 6)[:, None] * np.diff(np.eye(6), axis=0)
    assert_allclose(Weighted(6, 0.1).linearize(x).to_dense(), K.T * (0.01 + (K @ x) ** 2) ** -0.5 @ K, atol=1e-12)
    op = subclass(pg.GradientPenalty, True)(6)
    R = jax.vmap(lambda e: root_product(op, lambda shape: e, float))(np.eye(6)).T
    assert error(R @ R.T, op.to_dense()) < 1e-4


@pytest.mark.parametrize(("A", "engine"), [(pg.Identity(32), "transform"), (pg.Convolution([1.0], 32), "dense")])
def test_a_false_structure_is_found_out_where_it_is_used(A, engine):
    class Claiming(Ramped, pg.GradientPenalty):
        def structure(self):
            return pg.GradientPenalty(32).structure()

    class Plain(pg.GradientPenalty):
        pass

    for kind in (Claiming, Plain):
        sol = pg.solve(A, b, kind(32), pg.Tikhonov(pg.Fixed(0.5)), throw=False)
        assert sol.engine in (engine, "banded")
        right = error(sol.x, tikhonov(np.eye(32), b, kind(32).to_dense(), 0.5)) < 1e-9
        assert right == (kind is Plain) and sol.status == ("success" if right else "wrong_structure")


def test_a_users_fields_may_have_the_names_of_our_hooks():
    class Masked(pg.Operator):
        structure: jax.Array
        rim: int
        eigenvalues: jax.Array
        differences: float = 1.0

        def mv(self, x):
            return self.structure @ x

    class Risk(pg.ParameterRule):
        known: float
        verdict: float
        probe_count: int
        in_units_of: float = 1.0

        def criterion(self, curve, lam):
            return curve.residual_norm(lam) ** 2 + 2 * self.known**2 * curve.dof(lam)

    op = Masked((32,), (32,), jnp.asarray(A), 2, jnp.ones(3))
    assert error(pg.solve(2 * op, b, M).x, pg.solve(2 * A, b, M).x) < 1e-7
    ours, theirs = (pg.solve(op, b, M, pg.Tikhonov(rule)).lam for rule in (pg.UPRE(0.01), Risk(0.01, 0.0, 3)))
    assert_allclose(theirs, ours)


NAMES = {
    pg.Operator: "H T bases diagonal differences eigenvalues explicit gram_diagonal gram_symbol mv prepared reshape rim"
    " rmv shape stored structure symbol to_dense",
    pg.Term: "adjoint completed features flat hessian linearize newton quadratic scaled_to weight",
    pg.ParameterRule: "assumes_white caution choose criterion in_units_of known lean needs_trace objective order"
    " probe_count probe_key reach review slope thoroughness valid verdict",
    pg.StoppingRule: "in_units_of known pick score stop valid",
    pg.HybridRule: "in_units_of known start trusts_exhaustion update valid",
}


@pytest.mark.parametrize("kind", NAMES, ids=lambda kind: kind.__name__)
def test_no_new_hook_takes_a_name_that_a_user_could_have(kind):
    assert {name for name in dir(kind) if not name.startswith("_")} == set(NAMES[kind].split())


def test_an_exact_engine_in_three_methods():
    class Mine(ExactEngine):
        name = "mine"

        def factorise(self, system):
            return DenseGSVD(system), *DenseGSVD(system).curve(system)

        def extremes(self, factors, curve):
            return factors.gsvd.modes.extremes()

        def minimiser(self, system, factors, curve, lam):
            return factors.at(lam)(system.A.rmv(system.b)), (0 * lam, 0 * lam), jnp.int32(0)

    class Trial(pg.Tikhonov):
        def engine(self, problem):
            usual = super().engine(problem)
            return Mine(usual.rule, usual.aim, usual.max_steps, usual.show, usual.quadratic, False)

    sol = pg.solve(A, b, M, Trial())
    assert sol.engine == "mine" and error(sol.x, tikhonov(A, b, M, sol.lam)) < 1e-9


def test_the_leaves_that_each_release_stored():
    def assert_same(found, expected):
        assert eqx.tree_equal(found, expected, typematch=False)

    assert_same(eqx.tree_deserialise_leaves(RELEASED / "e4c19ed.eqx", stored.second(3.0)), stored.second(2.0))

    like = stored.first(3.0)  # the step in docs/operators.md
    centre = like[0].factor.centre

    def all_but_centre(file, leaf):
        return leaf if leaf is centre else eqx.default_deserialise_filter_spec(file, leaf)

    assert_same(eqx.tree_deserialise_leaves(RELEASED / "74404a1.eqx", like, all_but_centre), stored.first(2.0))


@pytest.mark.parametrize(
    "path", ["penalties.GradientPenalty", "edges.Sparsity", "learned.LearnedPenalty", "radon.Radon", "terms.Term"]
)
def test_a_class_is_where_a_pickle_looks_for_it(path):
    module, name = path.split(".")
    assert getattr(importlib.import_module(f"jaxpgkb.operators.{module}"), name) is getattr(pg, name)
