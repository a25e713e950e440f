"""`deblur` beside SCICO's ADMM, on total variation at 512 x 512 with an unknown boundary. In float32.

SCICO is handed the lambda and the penalty parameters that suit the true image best, and stops as soon as its error is
as low as ours. It pins an older JAX, but runs on ours: install it by `pip install --no-deps scico`.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, CircularConvolveSolver

import jaxpgkb as pg
from jaxpgkb.operators.convolution import fast_grid

from .common import DISC, blurred, compare, distance, in_own_process, median_time, options, timed

SHAPE, MARGIN = (512, 512), len(DISC) // 2
_MOST_STEPS, _RUNS = 40, 3


class Setting(NamedTuple):
    lam: float
    rho_data: float
    rho_edges: float
    steps: int


def scico_admm(b: np.ndarray, setting: Setting) -> ADMM:
    """For |mask (h * x - b)|^2 / 2 + lam |Dx|, split as by Almeida and Figueiredo (2013), so that a step is by FFT."""
    grid = fast_grid(tuple(n + 2 * MARGIN for n in b.shape))
    margins = [(MARGIN, size - n - MARGIN) for size, n in zip(grid, b.shape, strict=True)]
    padded, mask = jnp.pad(b, margins, "edge"), jnp.pad(jnp.ones_like(b), margins)
    return ADMM(
        f=None,
        g_list=[loss.SquaredL2Loss(padded, W=linop.Diagonal(mask)), setting.lam * functional.L21Norm()],
        C_list=[
            linop.CircularConvolve(jnp.asarray(DISC), grid, h_center=(MARGIN, MARGIN)),
            linop.FiniteDifference(grid, circular=True),
        ],
        rho_list=[setting.rho_data, setting.rho_edges],
        x0=padded,
        maxiter=setting.steps,
        subproblem_solver=CircularConvolveSolver(),
        itstat_options={"fields": {"Iter": "%d"}, "itstat_func": lambda admm: (admm.itnum,)},  # no residuals
    )


def from_start(admm: ADMM, x0: Any) -> Any:
    """SCICO compiles each operator when it is first used, so a warm run must use the same solver again."""
    admm.x, admm.u_list = x0, admm.u_init(x0)
    admm.z_list, admm.z_list_old = admm.z_init(x0)
    return admm.solve()


def in_frame(x: Any) -> Any:
    return x[MARGIN : MARGIN + SHAPE[0], MARGIN : MARGIN + SHAPE[1]]


def quickest(b: np.ndarray, truth: np.ndarray, lam: float, goal: float) -> Setting:
    """The setting that reaches the error `goal` in the fewest steps."""
    successes = []
    for values in itertools.product((lam / 4, lam / 2, lam), (0.1, 0.3, 1.0), (0.001, 0.003, 0.01, 0.03)):
        admm = scico_admm(b, Setting(*values, _MOST_STEPS))
        for steps in range(1, admm.maxiter + 1):
            admm.step()
            if distance(in_frame(admm.x), truth) <= goal:
                successes.append(Setting(*values, steps))
                break
    return min(successes, key=lambda setting: setting.steps)


def first_call(setting: Setting | None) -> float:
    """The seconds of SCICO's first restoration in this process, or of ours if there is no setting."""
    b = blurred(SHAPE)[1]
    return timed(lambda: pg.deblur(b, DISC) if setting is None else scico_admm(b, setting).solve(), 1, False)[1]


def rows() -> Iterator[list[Any]]:
    truth, b = blurred(SHAPE)
    sol, ours = median_time(lambda: pg.deblur(b, DISC))
    setting = quickest(b, truth, float(sol.lam), distance(sol.x, truth))
    admm = scico_admm(b, setting)
    x, theirs = median_time(functools.partial(from_start, admm, admm.x))
    errors = f"errors {distance(sol.x, truth):.4f} and {distance(in_frame(x), truth):.4f}; {setting}"
    yield ["`deblur`, lambda chosen", ours, "SCICO's ADMM", theirs, errors]
    known, ours = median_time(functools.partial(pg.deblur, b, DISC, pg.Tikhonov(pg.Fixed(sol.lam))))
    yield ["`deblur`, handed lambda", ours, "the same", theirs, f"error {distance(known.x, truth):.4f}"]
    ours, theirs = (min(in_own_process(first_call, s) for _ in range(_RUNS)) for s in (None, setting))
    yield ["`deblur`, the first call in a process", ours, "its first", theirs, ""]


def main() -> None:
    args = options(__doc__)
    jax.config.update("jax_enable_x64", False)
    compare(args.out / "admm.md", rows())


if __name__ == "__main__":
    main()
