"""A `LearnedPenalty` as M: total variation first, then solves with the M that the network makes from the one before."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..penalties.edges import TotalVariation
from ..penalties.quadratic import Quadratic
from ..plumbing.arrays import Scalar, Vector, cast, clip, norm, safe_divisor, stop_gradient
from ..problem.checks import mean_correlation
from ..problem.normalise import normalise
from ..problem.request import Request
from ..rules.base import ParameterRule
from ..rules.gcv import GCV
from ..rules.known import Fixed
from ..solution import Solution, Status, worst
from .ratios import SolveOne

STAGES = 2
"""As many as the pretrained penalty was trained for."""
_LOOSE_RTOL, _RTOL = 1e-3, 1e-4
"""For an estimate that only sets weights; and for the answer, whose weights are themselves no better."""
_APART = 1e3
"""A spacing that leaves the colours all but independent."""
_WHITE, _COLOUR = 0.15, 1.5
"""See `effective_noise`: the usual colour of white noise, and the rate at which more of it raises the logarithm."""


def effective_noise(noise_std: Scalar, correlation: Scalar, dof_share: Scalar) -> Scalar:
    """The white noise that would do as much harm as the errors in a residual of this `correlation` between neighbours.

    An inexact kernel or a JPEG leaves smooth errors, most of which pass for signal. Of white noise a fit leaves a
    correlation near minus its dof / m, so the sum of the two measures the colour.
    """
    return noise_std * jnp.exp(_COLOUR * (clip(correlation + dof_share, 0, 1) - _WHITE))


def solve_in_stages(solve: SolveOne, request: Request, solver: Any) -> Solution:
    model: Any = request.M
    shape, dtype = request.A.in_shape, request.arrays.b.dtype
    # A noise-aware penalty is trained for lambda = 1, in grey. GCV would take less wherever the noise is not white.
    calibrated = model.noise_aware and model.channels == 1 and isinstance(solver.rule, GCV)
    edges = cast(TotalVariation(shape, spacing=[1, 1, _APART] if len(shape) == 3 else None), dtype)
    rough = dataclasses.replace(request, M=edges, structures=(request.structures[0], edges._structure()))
    pilot = getattr(solver, "pilot", None)

    def estimator(rule: ParameterRule, rtol: float | None) -> Any:
        plain = cast(solver._for_estimates(rule, rtol), dtype)
        return plain if pilot is None else plain._with(pilot=pilot)

    if pilot is None:
        first = solve(rough, estimator(solver.rule if calibrated else GCV(), None))
    else:
        first = solve(rough, estimator(Fixed(pilot.lam), None))
        first = dataclasses.replace(first, dof=pilot.dof, noise_std=pilot.noise_std)
    problem, assumed = normalise(stop_gradient(rough))[0], stop_gradient(first)
    assert assumed.noise_std is not None and assumed.dof is not None
    system, x = problem.system, assumed.x if problem.centre is None else assumed.x - problem.centre
    correlation = mean_correlation(system, problem.fidelity.fit(x / problem.x_unit).standardised / system.unit)
    # gain = |A 1| / sqrt(m), with A's weights, turns the noise into the units of x.
    gain = safe_divisor(norm(system.A.mv(system.zeros() + 1)) / jnp.sqrt(system.size) * (system.unit / problem.x_unit))
    noise_std = safe_divisor(effective_noise(assumed.noise_std, correlation, assumed.dof / system.size)) / gain

    def stage(x: Vector, solver: Any) -> Solution:
        warm = dataclasses.replace(request.arrays, x0=stop_gradient(x), lam0=None)
        arrays = warm if solver.minimises else request.arrays
        return solve(dataclasses.replace(request, M=Quadratic(model(x, noise_std)), arrays=arrays), solver)

    trained = cast(Fixed(gain**2), dtype)
    early = estimator(trained, _LOOSE_RTOL) if model.noise_aware else solver
    x = lax.scan(lambda x, _: (stage(x, early).x, None), first.x, length=STAGES - 1)[0]
    if not calibrated:
        return stage(x, solver)
    last = stage(x, solver._with(rule=trained, rtol=cast(_RTOL, dtype) if solver.rtol is None else solver.rtol))
    status = Status(worst(last.status.code, first.status.code))
    return dataclasses.replace(last, status=status, dof=first.dof, noise_std=first.noise_std, criterion=first.criterion)
