"""The shared C kernels. Each wrapper checks shapes, releases the GIL and lends threads.

Arrays are C-ordered doubles. The headers in csrc/ give each kernel's equations.
"""

include "dispatch.pxi"
include "arrays.pxi"
include "choices.pxi"
include "splines.pxi"
include "kalman.pxi"
include "random_grid.pxi"
