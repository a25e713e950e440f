"""Seeded random problems against a dense oracle: the answer is right, or the status says that it is not."""

import numpy as np
import pytest

from experiments.common import as_function
from experiments.random_problems import trial

DRAWS = 100
# A case is one compilation.
CASES = [
    (1, 1, "float64", np.asarray, "Tikhonov(Fixed)", "dense"),
    (3, 1, "float32", as_function, "Tikhonov(Fixed)", "cg"),
    (5, 13, "float64", np.asarray, "Tikhonov(GCV)", "dense"),
    (5, 13, "complex128", as_function, "Tikhonov(Fixed)", "cg"),
    (41, 37, "float64", as_function, "Tikhonov(Fixed)", "cg"),
    (41, 37, "float32", as_function, "Tikhonov(Fixed)", "cg"),
    (41, 37, "float32", as_function, "Tikhonov(Discrepancy)", "pgkb"),
    (17, 7, "float32", np.asarray, "Tikhonov(Fixed)", "dense"),
    (9, 9, "complex64", np.asarray, "Tikhonov(GCV)", "dense"),
    (7, 11, "float64", np.asarray, "Hybrid(Fixed)", "pgkb"),
    (19, 11, "float64", as_function, "Hybrid(Fixed)", "pgkb"),
    (7, 11, "float32", as_function, "Hybrid(Fixed)", "pgkb"),
    (19, 11, "float32", np.asarray, "SPR(Discrepancy)", "pgkb"),
]


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c[0]}x{c[1]}-{c[2]}-{c[3].__name__}-{c[4]}")
def test_an_answer_is_right_or_refused_for_a_reason(case):
    *layout, engine = case
    trials = [trial(seed, *layout) for seed in range(DRAWS)]
    assert {t.engine for t in trials} == {engine}
    single = np.finfo(case[2]).bits == 32
    assert not [(seed, t) for seed, t in enumerate(trials) if t.vouched and not t.error < (1e-2 if single else 1e-4)]
    assert not [(seed, t) for seed, t in enumerate(trials) if not (t.vouched or t.excused)]
    # Many draws are beyond float32, or leave a rule no answer.
    floor = 0.2 if "GCV" in case[4] else 0.5 if single else 0.9
    assert sum(t.vouched for t in trials) >= floor * DRAWS
