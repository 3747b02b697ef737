import numpy as np

import jfda

from common import K
from table import Row

AT = np.array([0.1, 0.45, 0.8])


def components(fit):
    return fit.mean(AT), fit.eigenfunctions(AT), fit.eigenvalues, fit.scores, fit.noise_variance


ROWS = [Row("fpca", lambda y, t: jfda.fpca(y, t, 2, basis=K), components)]
