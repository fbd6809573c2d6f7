# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""One extension for all the kernels, so that either all are built or none. Each releases the GIL,
except around calls to Python.
"""

import numpy as np
from scipy.special import erfcx

from libc.math cimport INFINITY, NAN, atanh, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

include "loops.pxi"
include "simplex.pxi"
include "minimax.pxi"
include "least_distance.pxi"
include "sequential.pxi"
include "one_sided.pxi"
include "normal.pxi"
include "factor.pxi"
include "spread.pxi"
