"""A small picture with edges, and its blur."""

import numpy as np
import scipy.ndimage

import jaxpgkb as pg

_ROWS, _COLUMNS = np.indices((32, 32))
BLOB = np.float32((np.hypot(_ROWS - 12, _COLUMNS - 12) < 7) + 0.5 * ((abs(_ROWS - 25) < 3) & (abs(_COLUMNS - 18) < 9)))
"""A disc and a bar."""
BLURRED_BLOB = scipy.ndimage.gaussian_filter(BLOB, 1.2, radius=4)
BLUR_OF_BLOB = pg.Convolution(np.float32(pg.problems.gaussian_psf(1.2, 4)), BLOB.shape, "reflect")
