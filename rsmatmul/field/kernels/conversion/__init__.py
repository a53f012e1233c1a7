"""A converter has the loops that take machine numbers to the residues of all primes, and back.

`converter` says what the loops do, `numpy_converter` does it in NumPy, and `native_converter` runs the C in
`c/conversion/`.
"""

from __future__ import annotations

from functools import cache

from .. import dispatch
from .converter import Converter
from .numpy_converter import NumpyConverter


@cache
def _for_kernel(name: str) -> Converter:
    try:
        from .native_converter import converters
    except ImportError:  # The package was installed without a compiler.
        return NumpyConverter()
    return converters().get(name) or NumpyConverter()


def current_converter() -> Converter:
    """Return the converter that goes with the current kernel."""
    return _for_kernel(dispatch.current().name)
