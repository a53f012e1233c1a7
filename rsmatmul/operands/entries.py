import numbers
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..float_formats import narrow_type
from .libraries import declares, is_instance
from .operand import Operand, Source

PLAIN_TYPES = frozenset(np.dtype(code) for code in "?bBhHiIlLqQefdFD")
WHOLE_SCALARS = (numbers.Integral, np.bool_)
REAL_SCALARS = (float, np.float32, np.float16)
COMPLEX_SCALARS = (complex, np.complex64)


def plain_type(name: str, stored: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type of NumPy's own, in this machine's byte order, that holds every value of a stored type."""
    if narrow := narrow_type(stored):  # Such integers have at most 4 bits.
        return np.dtype(np.int8 if "int" in narrow else np.complex64 if "complex" in narrow else np.float32)
    if stored.kind in "biufc" and np.dtype(stored.char) in PLAIN_TYPES:
        return np.dtype(stored.char)
    raise TypeError(f"{name} must hold integers, or floats of at most 64 bits, not {stored}")


def masked_error(name: str, remedy: str) -> TypeError:
    return TypeError(f"{name} has masked entries, which have no value; fill them first, as with {remedy}")


def refuse_collection(name: str, data: Any) -> None:
    if (declares(data, "keys") or declares(data, "variables")) and not declares(data, "shape"):
        raise TypeError(f"{name} is a {type(data).__name__}, not an array; pass one of the arrays in it, by ['NAME']")


def from_array(name: str, data: Array) -> Operand:
    """Return an array of any subclass of ndarray, and of any type but `object`, as an operand. It is not copied."""
    array = unmasked(name, data)
    dtype = plain_type(name, array.dtype)
    source = array if dtype == array.dtype else converted(array, lambda values: values.astype(dtype))
    return Operand(name, source, array.shape, dtype, field_under(data), narrow_type=narrow_type(array.dtype))


def unmasked(name: str, data: Array) -> Array:
    # astropy's masked arrays are no subclass of NumPy's, but have the same attribute.
    mask = getattr(data, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and mask.dtype == bool and mask.any():
        raise masked_error(name, ".filled(0)")
    return np.asarray(data)


def field_under(data: Any) -> Any:
    unmasked_class = data.baseclass if is_instance(data, "numpy.ma", "MaskedArray") else type(data)
    field_array = getattr(sys.modules.get("galois"), "FieldArray", ())
    return unmasked_class if issubclass(unmasked_class, field_array) else None


def as_field_array(values: Array, field_class: Any) -> Any:
    """Return the values in their field, if they have one. galois takes Python integers only as a copy."""
    return values if field_class is None else field_class(values, dtype=values.dtype, copy=values.dtype.hasobject)


def from_scalars(name: str, array: Array) -> Array:
    """Return an array of objects as Python integers if all are whole, and else as floats that hold them exactly."""
    kinds = set(map(type, array.flat))
    if kinds <= {int}:
        return array
    if all(_is_whole(kind) for kind in kinds):
        return np.array([int(value) for value in array.flat], object).reshape(array.shape)
    for position, value in np.ndenumerate(array):
        if not _is_whole(type(value)) and not isinstance(value, (*REAL_SCALARS, *COMPLEX_SCALARS)):
            raise TypeError(f"{name}{list(position)} is a {type(value).__name__}, not an integer or a float")
        if _is_whole(type(value)) and not is_held_by_float(int(value)):
            cause = f"{name} mixes floats with an integer that no float holds, at {list(position)}"
            raise ValueError(f"{cause}; make all its entries integers, or round that one")
    is_complex = any(issubclass(kind, COMPLEX_SCALARS) for kind in kinds)
    return array.astype(complex if is_complex else float)


def _is_whole(kind: type) -> bool:
    # NumPy counts its time spans among the integers.
    return issubclass(kind, WHOLE_SCALARS) and not issubclass(kind, np.timedelta64)


def is_held_by_float(value: int) -> bool:
    return value.bit_length() <= 1023 and float(value) == value


def converted(array: Array, convert: Callable[[Array], Array]) -> Source:
    return Source(lambda window: convert(np.asarray(array[window])), lambda shape: 0, [array])
