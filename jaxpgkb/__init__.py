"""Inverse problems in JAX: minimise |Ax - b|^2 + lam x'Mx, with lam chosen for you."""

from . import plot, problems
from .curves import Curve
from .error_bars import Posterior, posterior
from .imaging.blind import estimate_psf
from .imaging.deblur import deblur
from .imaging.psf import clean_psf
from .layer import DataConsistency
from .learning import tune
from .linear.preconditioners import CG, Direct
from .operators.algebra import Identity
from .operators.base import Operator
from .operators.convert import as_operator, check_adjoint, stack
from .operators.convolution import Convolution, Diffusion
from .operators.meshes import Incidence, Interpolation
from .operators.nonlinear import NonLinear
from .operators.nufft import NUFFT
from .operators.sense import Sense
from .operators.terms import Term
from .operators.tomography import FanBeam, Radon
from .operators.wavelet import Wavelet
from .penalties.black_box import Denoiser, Regularizer
from .penalties.edges import PeronaMalik, Sparsity, TotalVariation
from .penalties.learned import FilterPenalty, LearnedPenalty
from .penalties.quadratic import GradientPenalty, Laplacian, MaternPenalty, gram
from .penalties.ridge import RidgeNetwork
from .penalties.several import Penalties
from .penalties.storage import load, save
from .problem.noise import Outliers, Poisson
from .rules.base import HybridRule, ParameterRule, StoppingRule
from .rules.evidence import Evidence
from .rules.gcv import GCV
from .rules.known import UPRE, Discrepancy, Fixed, SecantUpdate
from .rules.lcurve import LCurve
from .rules.wgcv import WGCV
from .solution import Solution, SolveError, SolveWarning, Status
from .solvers.paper import SPR, Hybrid
from .solvers.tikhonov import Tikhonov
from .solving import bidiagonalize, solve

__all__ = [
    "CG",
    "GCV",
    "NUFFT",
    "SPR",
    "UPRE",
    "WGCV",
    "Convolution",
    "Curve",
    "DataConsistency",
    "Denoiser",
    "Diffusion",
    "Direct",
    "Discrepancy",
    "Evidence",
    "FanBeam",
    "FilterPenalty",
    "Fixed",
    "GradientPenalty",
    "Hybrid",
    "HybridRule",
    "Identity",
    "Incidence",
    "Interpolation",
    "LCurve",
    "Laplacian",
    "LearnedPenalty",
    "MaternPenalty",
    "NonLinear",
    "Operator",
    "Outliers",
    "ParameterRule",
    "Penalties",
    "PeronaMalik",
    "Poisson",
    "Posterior",
    "Radon",
    "Regularizer",
    "RidgeNetwork",
    "SecantUpdate",
    "Sense",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Sparsity",
    "Status",
    "StoppingRule",
    "Term",
    "Tikhonov",
    "TotalVariation",
    "Wavelet",
    "as_operator",
    "bidiagonalize",
    "check_adjoint",
    "clean_psf",
    "deblur",
    "estimate_psf",
    "gram",
    "load",
    "plot",
    "posterior",
    "problems",
    "save",
    "solve",
    "stack",
    "tune",
]
