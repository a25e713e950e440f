"""The rule chooses on the exact curve of a factorisation."""

import functools

from ..derivatives.implicit import Hessian
from ..derivatives.local import Series, Swept
from ..linear.banded import ExactBanded
from ..linear.base import Factorisation, Traces
from ..linear.dense import DenseGSVD
from ..minimisers.accuracy import Tolerance, rounding_floor
from ..minimisers.base import Log
from ..operators.base import all_built_in
from ..plumbing.arrays import Scalar, Vector, literal, norm
from ..problem.scaled import ScaledProblem, System
from ..rules.base import ParameterRule
from ..solution import Code, Outcome, flag, worst
from .base import Found, Strategy
from .search import search

_FALSE_CLAIM = 100
"""A residual of this many times what rounding leaves shows that the factors are not those of the true products."""
_FEW_DATA = 2048
"""Up to this many data, the rule is asked whether they can tell noise from signal."""


class Exact(Strategy):
    tolerance: Tolerance
    factors: Factorisation

    @property
    def name(self) -> str:
        return self.factors.name

    def traces(self, system: System) -> Traces:
        return self.factors

    def run(self, problem: ScaledProblem, rule: ParameterRule, lam: Scalar, log: Log) -> Found:
        system, factors, few_data_caution = problem.system, self.factors, None
        curve, defect = factors.curve(system)
        swept = isinstance(factors, ExactBanded)
        if rule.known is None:
            low, high = curve.searchable(*rule.reach(*curve.extremes()))
            lam, code, near = search(rule, curve, low, high)
            if min(system.A.shape) <= _FEW_DATA and not swept:  # there it would take a sweep for each lambda
                few_data_caution = functools.partial(rule.few_data_caution, curve, lam, low)
        else:
            code, near = defect, curve.at(lam)
        x, accuracy, singular = factors.minimiser(system, curve, lam)
        code, accuracy = worst(code, defect, singular, self._false_structure(system, x, lam)), Tolerance(*accuracy)

        misfit, penalty, dof, residual_dof = near.quantities(lam)
        hessian = Hessian(factors, self.tolerance.residual)
        return Found(
            x=x,
            lam=lam,
            code=code,
            accuracy=accuracy,
            converged=literal(True),
            log=log.after(literal(True), misfit, penalty, lam, x, accuracy.error),
            local=Swept(hessian, factors) if isinstance(factors, ExactBanded) else Series(hessian, curve.size, factors),
            curve=curve.summary(),
            near=near,
            dof=(dof, residual_dof),
            few_data_caution=few_data_caution,
        )

    def _false_structure(self, system: System, x: Vector, lam: Scalar) -> Outcome:
        """Factors that rest on a user's `structure` are checked by true products."""
        if isinstance(self.factors, DenseGSVD) or (all_built_in(system.A) and all_built_in(system.M)):
            return literal(Code.SUCCESS)
        floor = rounding_floor(system, lam, norm(system.b), norm(x))
        return flag(norm(system.descent(x, lam)) > _FALSE_CLAIM * floor, Code.WRONG_STRUCTURE)
