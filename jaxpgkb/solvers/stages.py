"""A `LearnedPenalty` as M: a smooth first estimate, and then a few solves, each with the M that the last one gives."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..arrays import Vector, cast, norm, safe_divisor, stop_gradient
from ..model.pose import pose
from ..model.request import Request
from ..operators.adapters.quadratic import Quadratic
from ..operators.penalties.quadratic import GradientPenalty
from ..rules.gcv import GCV
from ..rules.known import Fixed
from ..solution import Solution
from .ratios import SolveOne

_STAGES = 4
"""As many as the pretrained penalty was trained for."""
_RTOL = 1e-4
"""For the estimates, which only set weights."""


def solve_in_stages(solve: SolveOne, request: Request, solver: Any) -> Solution:
    model: Any = request.M
    shape, dtype = request.A.in_shape, request.arrays.b.dtype
    across_colours = jnp.arange(len(shape)).reshape(-1, *len(shape) * [1]) == 2
    smooth = GradientPenalty(shape, weights=jnp.broadcast_to(~across_colours, (len(shape), *shape)).astype(dtype))
    rough = dataclasses.replace(request, M=Quadratic(smooth))
    first = solve(rough, cast(solver._for_estimates(GCV(), _RTOL), dtype))
    # gain = |A 1| / sqrt(m), with A's weights, turns the noise into the units of x.
    problem = pose(rough)[0]
    system = problem.system
    gain = safe_divisor(norm(system.A.mv(system.zeros() + 1)) / jnp.sqrt(system.size) * (system.unit / problem.x_unit))
    assert first.noise_std is not None
    noise_std = safe_divisor(first.noise_std) / gain

    def stage(x: Vector, solver: Any) -> Solution:
        warm = dataclasses.replace(request.arrays, x0=stop_gradient(x), lam0=None)
        arrays = warm if solver.minimises else request.arrays
        return solve(dataclasses.replace(request, M=Quadratic(model(x, noise_std)), arrays=arrays), solver)

    early = cast(solver._for_estimates(Fixed(gain**2), _RTOL), dtype) if model.noise_aware else solver
    return stage(lax.scan(lambda x, _: (stage(x, early).x, None), first.x, length=_STAGES - 1)[0], solver)
