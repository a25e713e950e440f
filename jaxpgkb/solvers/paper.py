"""The paper's two solvers. Their algorithms are in `engines/paper`."""

from typing import Any, ClassVar

import jax.numpy as jnp

from ..engines.accuracy import Tolerance
from ..engines.base import Engine, State
from ..engines.paper import PaperEngine
from ..inverse.options import CG, Direct
from ..krylov.inner import is_differentiated
from ..model.problem import Problem
from ..model.request import Request
from ..plumbing.final import final
from ..rules.base import HybridRule, ParameterRule, StoppingRule, known_lambda
from ..rules.gcv import WGCV
from .base import Solver
from .outer import lagged_diffusivity
from .plan import default_inner
from .tikhonov import Tikhonov

_SETTLED = 1e-3
"""The relative change in x at which lagged diffusivity ends."""


class _Projection(Solver):
    economies: ClassVar[str] = "Lower max_steps, drop keep_iterates, solve fewer samples at once, or use Tikhonov()."
    _hybrid: ClassVar[bool] = False

    def _for_estimates(self, rule: ParameterRule, rtol: float | None) -> Solver:
        return Tikhonov(rule, rtol=rtol)

    def admit(self, request: Request) -> None:
        if request.M._lambda_shape and known_lambda(self.rule) is None:
            raise ValueError(f"{type(self).__name__} cannot choose the lambdas of Penalties. Use Tikhonov().")
        if request.arrays.x0 is not None:
            raise ValueError(f"The steps of {type(self).__name__} start from prior_mean, so it takes no x0.")
        if request.arrays.bounds is not None:
            raise ValueError(f"{type(self).__name__} cannot honour bounds. Use Tikhonov(), the default solver.")

    def engine(self, problem: Problem) -> Engine:
        system, settled = problem.system, jnp.full_like(problem.system.unit, _SETTLED)
        return PaperEngine(
            rule=self.rule,
            aim=Tolerance(settled, settled),
            max_steps=min(self.max_steps or 200, *system.A.shape),
            show=self.progress,
            quadratic=problem.quadratic,
            hybrid=self._hybrid,
            alpha=self.alpha,
            inner=self.inner or default_inner(system),
            differentiated=is_differentiated((problem, self)),
        )

    def run(self, problem: Problem, engine: Engine) -> State:
        start = State.start(problem, engine, jnp.zeros_like(problem.system.unit), self.keep_iterates)
        return lagged_diffusivity(problem, engine, start)


@final
class SPR(_Projection):
    """Minimise |Ax - b| over the pGKB subspace, and regularise by stopping early (Algorithm 3).

    `rule` is `Discrepancy`, `LCurve`, or None for exactly `max_steps` steps. `alpha` is the shift in
    G = A'A + alpha M: a smaller one takes fewer, coarser steps. `lam` is reported as 0. The gradient is that
    of the steps taken, in reverse mode.

    Reference: H. Li, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
    """

    def __init__(
        self,
        rule: StoppingRule | None = None,
        *,
        alpha: Any = None,
        max_steps: int = 200,
        inner: CG | Direct | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(rule, alpha, max_steps, inner, keep_iterates, progress)
        self._require_rule(StoppingRule | None, "Discrepancy, LCurve or None")


@final
class Hybrid(_Projection):
    """Minimise |Ax - b|^2 + lam x'Mx over the pGKB subspace, with lam set anew at each step (Algorithm 4).

    `rule` is `WGCV`, `SecantUpdate` or `Fixed`. The gradient is that of the steps taken, through the choice
    of lam, in reverse mode.

    Reference: H. Li, SIAM J. Sci. Comput. 46(4), A2607-A2633, 2024.
    """

    _hybrid: ClassVar[bool] = True

    def __init__(
        self,
        rule: HybridRule = WGCV(),
        *,
        alpha: Any = None,
        max_steps: int = 200,
        inner: CG | Direct | None = None,
        keep_iterates: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(rule, alpha, max_steps, inner, keep_iterates, progress)
        self._require_rule(HybridRule, "WGCV, SecantUpdate or Fixed")
