"""Watching a fit and describing its result. Both classes here go in an estimator's `callbacks`."""

from admix.reporting.progress import ProgressBar
from admix.reporting.tensorboard import TensorBoardLogger

__all__ = ["ProgressBar", "TensorBoardLogger"]
