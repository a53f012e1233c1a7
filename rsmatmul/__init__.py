"""This package computes exact matrix products on workers that may be slow, dead or lying.

Only the names below, and those in `rsmatmul.adversary.__all__`, are public.
"""

from . import adversary
from .api.calls import convolve, matmul, modmatmul
from .api.clusters import DaskCluster, MPICluster, ProcessCluster, RemoteCluster, ThreadCluster
from .checking.check_and_repair import check, repair
from .codes.polynomial_code import PolynomialCode
from .errors import CorruptionDetected, DecodingError, NotEnoughResults
from .planning.planner import plan
from .planning.simulation import simulate
from .reedsolomon.code import ReedSolomon
from .report import Progress, Report

__version__ = "0.2.0"

__all__ = [
    "CorruptionDetected",
    "DaskCluster",
    "DecodingError",
    "MPICluster",
    "NotEnoughResults",
    "PolynomialCode",
    "ProcessCluster",
    "Progress",
    "ReedSolomon",
    "RemoteCluster",
    "Report",
    "ThreadCluster",
    "adversary",
    "check",
    "convolve",
    "matmul",
    "modmatmul",
    "plan",
    "repair",
    "simulate",
]
