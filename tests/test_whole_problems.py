"""A few of the sweep's layouts, which hold every result to a dense oracle."""

import pytest

import jaxpgkb as pg
from experiments.whole_problems import ENGINES, draw, layouts, trial

DRAWS = 8


def test_a_criterion_that_falls_to_the_end_of_a_coarse_table_gets_its_caution():
    switched_off = dict.fromkeys(("bounds", "whiten", "covariates", "stack"), False) | {"inner": None, "noise": None}
    layout = {"A": "identity", "M": "sum", "n": 40, "rule": "default", "field": "real", "bits": 64}
    layout |= switched_off | {"weights": True, "prior_mean": True}
    assert trial(layout, 29037) == ("banded", "no answer", "flat_criterion")


@pytest.mark.parametrize("engine", ENGINES)
def test_every_value_is_right_or_doubted(engine):
    # With the identity as A and little noise, textbook GCV has no minimum, and there would be nothing to check.
    doubles = (layout for name, layout in layouts() if name == engine and layout["bits"] == 64)
    layout = next(layout for layout in doubles if (layout["A"], layout["rule"]) != ("identity", "GCV"))
    trials = [trial(layout, seed) for seed in range(DRAWS)]
    assert {t.engine for t in trials} == {engine.split(",")[0]}
    assert not [t for t in trials if t.outcome == "wrong"]
    assert sum(t.outcome == "right" for t in trials) >= DRAWS / 2


def test_a_residual_that_jumps_across_the_discrepancy_is_no_success():
    layout = {"A": "blur", "M": "slopes", "n": 40, "rule": "Discrepancy", "field": "real", "bits": 64, "inner": None}
    layout |= {"noise": "Outliers", "weights": True, "covariates": True}
    problem = draw(dict.fromkeys(("bounds", "whiten", "prior_mean", "stack"), False) | layout, 136000)
    assert pg.solve(*problem.arguments, throw=False, **problem.options).status == "no_root"
