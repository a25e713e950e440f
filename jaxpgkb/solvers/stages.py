"""A `LearnedPenalty` as M: a smooth first estimate, and then a few solves, each with the M that the last one gives."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..arrays import Vector, cast, nonzero, norm
from ..model.problem import pose
from ..model.request import Arrays, Request
from ..operators.penalties import GradientPenalty
from ..rules.known import Fixed
from ..solution import Solution
from .ratios import SolveOne

_STAGES = 4
"""As many as the pretrained penalty was trained for."""
_RTOL = 1e-4
"""For the estimates, which only set weights."""


def solve_in_stages(solve: SolveOne, request: Request, arrays: Arrays, solver: Any) -> Solution:
    from .tikhonov import Tikhonov  # a solver, so it has to be imported after the module that calls this

    model, shape, dtype = request.M, request.A.in_shape, arrays.b.dtype
    across_colours = jnp.arange(len(shape)).reshape(-1, *len(shape) * [1]) == 2
    smooth = GradientPenalty(shape, weights=jnp.broadcast_to(~across_colours, (len(shape), *shape)).astype(dtype))
    rough = dataclasses.replace(request, M=smooth)
    first = solve(rough, arrays, cast(Tikhonov(rtol=_RTOL), dtype))
    # What A, with its weights, makes of a constant: it turns the noise into the units of x.
    problem = pose(rough, arrays)[0]
    system = problem.system
    gain = norm(system.A.mv(system.zeros() + 1)) / jnp.sqrt(system.size) * (system.unit / problem.units.x)
    assert first.noise_std is not None
    noise_std = nonzero(first.noise_std) / nonzero(gain)

    def stage(x: Vector, solver: Any) -> Solution:
        start = dataclasses.replace(arrays, x0=lax.stop_gradient(x), lam0=None) if solver.minimises else arrays
        return solve(dataclasses.replace(request, M=model(x, noise_std)), start, solver)

    early = cast(Tikhonov(Fixed(nonzero(gain) ** 2), rtol=_RTOL), dtype) if model.noise_aware else solver
    return stage(lax.scan(lambda x, _: (stage(x, early).x, None), first.x, length=_STAGES - 1)[0], solver)
