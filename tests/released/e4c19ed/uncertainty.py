import numpy as np

import jaxpgkb as pg

rng = np.random.default_rng(0)
t = np.sort(rng.uniform(0, 6, 80))
y = np.sin(t) + 0.1 * rng.standard_normal(80)
post = pg.posterior(np.eye(80), y, pg.GradientPenalty(80, order=2, spacing=[t]), pg.Tikhonov(pg.Evidence()))
low, high = post.interval(0.95)
assert np.mean((low < np.sin(t)) & (np.sin(t) < high)) > 0.9
