"""Exact search for the measurement subsets whose best combination loses least.

`subsets` and `matrices` are the way in, and `walk` runs the compiled `kernels`.
numba is imported only when a search starts.
"""

from selfopt.design.search.loss import Criterion, subset_loss
from selfopt.design.search.matrices import select_measurements
from selfopt.design.search.subsets import Subset, best_subsets

__all__ = ["Criterion", "Subset", "best_subsets", "select_measurements", "subset_loss"]
