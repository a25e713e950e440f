"""Seeded random problems against a dense oracle: the answer is right, or the status says that it is not."""

import numpy as np
import pytest

from experiments.common import as_function
from experiments.random_problems import trial

DRAWS = 100
# A case is one compilation.
CASES = [
    (1, 1, "float64", np.asarray, "Tikhonov(Fixed)"),
    (3, 1, "float32", as_function, "Tikhonov(Fixed)"),
    (5, 13, "float64", np.asarray, "Tikhonov(GCV)"),
    (5, 13, "complex128", as_function, "Tikhonov(Fixed)"),
    (41, 37, "float64", as_function, "Tikhonov(Fixed)"),
    (41, 37, "float32", as_function, "Tikhonov(Fixed)"),
    (41, 37, "float32", as_function, "Tikhonov(Discrepancy)"),
    (17, 7, "float32", np.asarray, "Tikhonov(Fixed)"),
    (9, 9, "complex64", np.asarray, "Tikhonov(GCV)"),
    (7, 11, "float64", np.asarray, "Hybrid(Fixed)"),
    (19, 11, "float64", as_function, "Hybrid(Fixed)"),
    (7, 11, "float32", as_function, "Hybrid(Fixed)"),
    (19, 11, "float32", np.asarray, "SPR(Discrepancy)"),
]


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c[0]}x{c[1]}-{c[2]}-{c[3].__name__}-{c[4]}")
def test_no_wrong_answer_is_reported_as_ok(case):
    single, trials = np.finfo(case[2]).bits == 32, [trial(seed, *case) for seed in range(DRAWS)]
    assert not [(seed, t) for seed, t in enumerate(trials) if t.vouched and not t.error < (1e-2 if single else 1e-4)]
    # So that the check above is not empty. Many draws are beyond float32, or leave a rule no answer.
    assert sum(t.vouched for t in trials) >= (0.2 if single or "Fixed" not in case[4] else 0.9) * DRAWS
