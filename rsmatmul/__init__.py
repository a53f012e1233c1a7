"""This package computes exact matrix products on workers that may be slow, dead or lying.

Only the names below, and those in `rsmatmul.adversary.__all__`, are public. Each is imported when it is first used, so
that a program, and every worker process, loads only what it needs.
"""

import importlib
import typing

if typing.TYPE_CHECKING:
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

__version__ = "0.3.0"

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

_NAMES_BY_MODULE = {
    ".api.calls": ("convolve", "matmul", "modmatmul"),
    ".api.clusters": ("DaskCluster", "MPICluster", "ProcessCluster", "RemoteCluster", "ThreadCluster"),
    ".checking.check_and_repair": ("check", "repair"),
    ".codes.polynomial_code": ("PolynomialCode",),
    ".errors": ("CorruptionDetected", "DecodingError", "NotEnoughResults"),
    ".planning.planner": ("plan",),
    ".planning.simulation": ("simulate",),
    ".reedsolomon.code": ("ReedSolomon",),
    ".report": ("Progress", "Report"),
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# A type checker would take every misspelt name for an attribute, if it saw this function.
if not typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "adversary":
            return importlib.import_module(".adversary", __name__)
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return globals().setdefault(name, getattr(importlib.import_module(module, __name__), name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
