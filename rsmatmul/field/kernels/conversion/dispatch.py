"""Which converter runs: the one that goes with the current kernel."""

from __future__ import annotations

from functools import cache

from .. import dispatch
from .contract import Converter
from .reference import Reference


@cache
def _for_kernel(name: str) -> Converter:
    try:
        from . import native
    except ImportError:  # installed without a compiler
        return Reference()
    return native.converters().get(name) or Reference()


def converter() -> Converter:
    return _for_kernel(dispatch.current().name)
