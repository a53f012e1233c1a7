"""A converter has the loops that take machine numbers to the residues of all primes, and back.

`converter` says what the loops do, `numpy_converter` does it in NumPy, and `native_converter` runs the C in
`c/conversion/`.
"""

from functools import cache, partial

from .. import dispatch, self_test
from .converter import Converter
from .converter_self_test import converts_rightly
from .numpy_converter import NumpyConverter


@cache
def _for_kernel(name: str) -> Converter:
    try:
        from .native_converter import converters
    except ImportError:  # The package was installed without a compiler.
        return NumpyConverter()
    native = converters().get(name)
    if native and self_test.passes_or_warns(f"the {name} kernel's conversion", partial(converts_rightly, native)):
        return native
    return NumpyConverter()


def current_converter() -> Converter:
    return _for_kernel(dispatch.current().name)
