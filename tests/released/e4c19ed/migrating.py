import numpy as np
import pylops
from pylops.optimization.leastsquares import normal_equations_inversion, regularized_inversion

import jaxpgkb as pg

Op, L = pylops.Smoothing1D(5, 40), pylops.FirstDerivative(40, kind="forward")
y, w = Op @ np.sin(np.arange(40) / 6), np.linspace(1, 2, 40)
x = pg.solve(Op, y, pg.gram(L), pg.Tikhonov(pg.Fixed(0.5**2)), weights=w).x
assert np.allclose(x, regularized_inversion(Op, y, [L], Weight=pylops.Diagonal(w), epsRs=[0.5])[0], atol=1e-3)
assert np.allclose(x, normal_equations_inversion(Op, y, [L], Weight=pylops.Diagonal(w**2), epsRs=[0.5])[0], atol=1e-3)
