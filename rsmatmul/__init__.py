"""Exact matrix products on workers that may be slow, dead or lying.

Only the names in `__init__.pyi`, and those in `rsmatmul.adversary.__all__`, are public. Each is imported when it is
first used, so that a program, and every worker process, loads only what it needs.
"""

import importlib

import lazy_loader

__version__ = "0.4.0"

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # These need extras, so `from rsmatmul import *` must leave them out.
    return importlib.import_module(f"{__name__}.{name}") if name in ("dask", "torch") else _public(name)
