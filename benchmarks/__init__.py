"""Each hot path beside a peer. docs/benchmarks.md gives the methods and the figures."""

import os

# Set before NumPy loads, so that a second thread does not pass for a faster method.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
