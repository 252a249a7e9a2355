"""Parameters for the cases. None is 0 or 1, so that no constant vanishes by luck."""

import numpy as np

MEAN = np.array([0.4, -0.7])
SCALES = np.array([0.8, 1.7])
COVARIANCE = np.array([[1.6, 0.5], [0.5, 0.7]])
FACTOR = np.linalg.cholesky(COVARIANCE)
CORRELATION = np.array([[1.0, 0.4], [0.4, 1.0]])
WEIGHTS = np.array([0.3, 0.7])
CONCENTRATION = np.array([2.2, 1.4, 3.1])
DIRECTION = np.array([0.48, 0.6, 0.64])
PATH = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])  # the adjacency of three areas in a row
