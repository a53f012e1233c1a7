"""Which kind of number a call is about."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..field.elementwise import MODULUS_LIMIT
from .embedding import Embedding, Factor
from .finite_fields import FiniteField
from .floats import Floats
from .integers import Integers, Modular


def embed(a: Factor, b: Factor, modulus: int | None, precision: int | None, dtype: np.dtype[Any] | None) -> Embedding:
    """The embedding that the operands and keywords ask for, or the reason that they conflict."""
    types = [x.values.dtype for x in (a, b)]
    inexact = [x for x in (a, b) if x.values.dtype.kind in "fc"]
    in_field = a.field_class or b.field_class
    if inexact and (modulus is not None or in_field):
        raise TypeError(
            f"arithmetic with a modulus needs integers, but {inexact[0].name} is {inexact[0].values.dtype}; convert it"
        )
    if precision is not None and not inexact:
        raise ValueError("precision= applies to floats, and integer products are always exact; leave it out")
    if in_field:
        if dtype is not None:
            raise ValueError("the product of FieldArrays comes back in their field; leave out dtype=")
        return FiniteField(a, b, modulus)
    if inexact or (modulus is None and dtype is not None and dtype.kind in "fc"):
        natural = np.result_type(*(np.float64 if kind.kind == "O" else kind for kind in types))
        dtype = natural if dtype is None else dtype
        if dtype.kind not in ("c" if natural.kind == "c" else "fc") or dtype.char in "gG":
            raise TypeError(f"dtype={dtype} cannot hold the product of {types[0]} and {types[1]}; use {natural}")
        return Floats(a, b, precision, dtype)
    if dtype is None:
        large = any(kind.kind == "O" for kind in types) or (modulus or 0) > MODULUS_LIMIT
        dtype = np.dtype(object if large else np.int64)
    if dtype.kind not in "iuO":
        raise TypeError(f"dtype={dtype} cannot hold this product; use an integer type or object")
    return Integers(a, b, dtype) if modulus is None else Modular(a, b, modulus, dtype)
