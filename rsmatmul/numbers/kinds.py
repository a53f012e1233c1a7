from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arguments import shown
from ..caching import cached
from ..field.elementwise import MODULUS_LIMIT
from ..float_formats import narrow_type, type_name
from ..operands.operand import Form
from .crt import USE_OBJECTS
from .embedding import Kind, OperandTypes
from .finite_fields import FiniteField
from .floats import Floats
from .integers import Integers
from .modular import Modular


def kind_of(
    a: Form,
    b: Form,
    modulus: int | None,
    precision: int | None = None,
    dtype: np.dtype[Any] | None = None,
    propagates: bool = False,
) -> Kind:
    # The name is part of the cache's key, since bfloat16 may be given as a type that equals float32.
    return _kind_of(a, b, modulus, precision, dtype, None if dtype is None else narrow_type(dtype), propagates)


@cached
def _kind_of(
    a: Form,
    b: Form,
    modulus: int | None,
    precision: int | None,
    dtype: np.dtype[Any] | None,
    narrow: str | None,
    propagates: bool,
) -> Kind:
    if narrow not in (None, "bfloat16"):
        raise TypeError(f"no result is rounded to {narrow}; ask for bfloat16, or for one of NumPy's own types")
    types, in_field = (a.dtype, b.dtype), a.field_class or b.field_class
    inexact = [x for x in (a, b) if x.dtype.kind in "fc"]
    if inexact and (modulus is not None or in_field):
        name, found = inexact[0].name, inexact[0].dtype
        raise TypeError(f"arithmetic with a modulus needs integers, but {name} is {found}; convert it")
    if precision is not None and not inexact:
        raise ValueError("precision= applies to floats, and integer products are always exact; leave it out")
    if in_field:
        if dtype is not None:
            raise ValueError("the product of FieldArrays comes back in their field; leave out dtype=")
        return _finite_field(a, b, modulus)
    if inexact or (modulus is None and dtype is not None and (narrow or dtype.kind in "fc")):
        return Floats(types, _float_type(types, dtype), precision, propagates)
    dtype = integer_type(types, modulus, dtype)
    return Integers(types, dtype) if modulus is None else Modular(types, dtype, modulus)


def _float_type(types: OperandTypes, dtype: np.dtype[Any] | None) -> np.dtype[Any]:
    natural = np.result_type(*(np.float64 if kind.kind == "O" else kind for kind in types))
    dtype = natural if dtype is None else dtype
    allowed = "c" if natural.kind == "c" else "fc"
    if ("f" if narrow_type(dtype) else dtype.kind) not in allowed or dtype.char in "gG":
        numbers = "complex numbers" if natural.kind == "c" else "floats"
        raise TypeError(f"dtype={type_name(dtype)} cannot hold a product of {numbers}; use {natural}")
    return dtype


def integer_type(types: Sequence[np.dtype[Any]], modulus: int | None, dtype: np.dtype[Any] | None) -> np.dtype[Any]:
    if dtype is None:
        large = any(kind.kind == "O" for kind in types) or (modulus or 0) > MODULUS_LIMIT
        return np.dtype(object if large else np.int64)
    if dtype.kind not in "iuO":
        raise TypeError(f"dtype={type_name(dtype)} cannot hold this product; use an integer type or object")
    if modulus is not None and dtype.kind != "O" and modulus - 1 > np.iinfo(dtype).max:
        raise OverflowError(f"residues mod {shown(modulus)} do not fit {dtype.name}; {USE_OBJECTS}")
    return dtype


def _finite_field(a: Form, b: Form, modulus: int | None) -> FiniteField:
    first, other = (a, b) if a.field_class else (b, a)
    field, theirs = first.field_class, other.field_class
    if theirs is not field and (theirs or field.degree > 1):
        reason = f"{other.name} is not over {field.name}"
        if theirs and theirs.order == field.order:
            same_polynomial = int(theirs.irreducible_poly) == int(field.irreducible_poly)
            what = "primitive_element" if same_polynomial or field.degree == 1 else "irreducible_poly"
            reason = f"their fields {field.name} have {what} {getattr(field, what)} and {getattr(theirs, what)}"
        raise TypeError(f"a and b must be over the same field, but {reason}")
    if modulus is not None and (modulus != field.characteristic or field.degree > 1):
        raise ValueError(f"modulus={shown(modulus)} contradicts the operands' field, {field.name}; leave it out")
    return FiniteField((a.dtype, b.dtype), first.dtype, field)
