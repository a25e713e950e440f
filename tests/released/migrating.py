import numpy as np
import pylops

import jaxpgkb as pg

Op, L = pylops.Smoothing1D(5, 40), pylops.FirstDerivative(40, kind="forward")
x = np.sin(np.arange(40) / 6)
y = Op @ x + 0.01 * np.random.default_rng(0).standard_normal(40)
assert np.abs(pg.solve(Op, y, pg.gram(L)).x - x).max() < 0.1
