"""Exact search for the measurement subsets whose best combination loses least."""

from selfopt.design.search.loss import Criterion, subset_loss
from selfopt.design.search.subsets import Subset, best_subsets

__all__ = ["Criterion", "Subset", "best_subsets", "subset_loss"]
