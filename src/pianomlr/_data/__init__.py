"""Rows and their targets, as the solvers see them."""

from .interface import Data, Linearisation, Sample, Scan, Summary, Tangent
from .local import DenseData, LocalData, SparseData, local_data
from .support import Support, Weights
from .targets import Targets

__all__ = [
    "Data",
    "DenseData",
    "Linearisation",
    "LocalData",
    "Sample",
    "Scan",
    "SparseData",
    "Summary",
    "Support",
    "Tangent",
    "Targets",
    "Weights",
    "local_data",
]
