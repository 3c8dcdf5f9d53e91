"""The shared C kernels. Each wrapper checks shapes, releases the GIL and lends threads.

Arrays are C-ordered doubles. The headers in csrc/ give each kernel's equations.
"""

import math

import numpy as np

include "dispatch.pxi"
include "choices.pxi"
include "splines.pxi"
include "kalman.pxi"
include "random_grid.pxi"
