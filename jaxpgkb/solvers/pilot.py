"""What passes between a pilot solve, which chooses lambda on a part of the data, and the solve on all of them."""

import equinox as eqx

from ..plumbing.arrays import Scalar, norm, safe_divisor, stop_gradient
from ..problem.scaled import ScaledProblem


class Pilot(eqx.Module):
    """What the pilot solve found, in the user's units."""

    lam: Scalar
    noise_std: Scalar
    dof: Scalar
    """An estimate for all the data."""
    noise_in_x: Scalar | None
    """The root mean square of the noise that passes into x. The solve stops once its error is small beside that noise.
    None leaves the tolerance as it is."""

    def tolerance(self, problem: ScaledProblem) -> Scalar | None:
        """The noise in x relative to x, as the minimisers measure their error."""
        if self.noise_in_x is None:
            return None
        x = problem.first_estimate
        return stop_gradient(self.noise_in_x / problem.x_unit * x.size**0.5 / safe_divisor(norm(x)))
