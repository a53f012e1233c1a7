from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..operands.entries import as_field_array
from ..runtime import floating, scratch
from .equation import Equation
from .float_localization import localize
from .repair import Repair, result_type
from .verdict import Verdict


def check(a: Any, b: Any, c: Any, modulus: int | None = None, *, memory: int | str | None = None) -> Verdict:
    """Tell whether c is `a @ b`, whoever computed it, for the price of reading the three matrices.

    Integers, residues and field elements are checked exactly, but for a chance of 2^-64. Floats pass if a conventional
    product in c's type could have given them, and they are near the product.

    Args:
        a: The left operand, of any form that `matmul` takes.
        b: The right operand.
        c: What is said to be their product.
        modulus: Compare mod this number.
        memory: The most that the call allocates, in bytes or as in "2GB".

    Returns:
        A verdict, which is true if c is right. Its `rows` and `columns` hold every wrong entry, and its `sensitivity()`
        says which errors in floats are sure to be caught.

    Raises:
        ValueError: The shapes do not fit, an operand is not finite, or zeros would pass too and c is not near.
        OverflowError: c is not finite where a conventional product can overflow.
        TypeError, MemoryError: The kinds of number conflict, or the memory is too small.

    Examples:
        >>> verdict = rs.check([[1, 2], [3, 4]], [[5, 6], [7, 8]], [[19, 22], [42, 50]])
        >>> bool(verdict), verdict.rows, verdict.columns
        (False, (1,), (0,))
    """
    with floating.default_environment():
        equation = Equation(a, b, c, modulus, memory)
        with scratch.limited(equation.budget):
            return localize(equation).verdict()


def repair(
    a: Any,
    b: Any,
    c: Any,
    modulus: int | None = None,
    *,
    out: Any = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
) -> Any:
    """Make the product `a @ b` from c, by computing again only where c's wrong rows and columns cross.

    Args:
        a: The left operand, of any form that `matmul` takes.
        b: The right operand.
        c: A product that may be wrong in places.
        modulus: Give the product mod this number.
        out: Where to write the product. Only `out=c` changes c.
        dtype: The type of a result of integers. `object` gives Python integers. Floats keep c's type.
        memory: The most that the call allocates, its result included, in bytes or as in "2GB".

    Returns:
        The product, or `out` if that was given. It has been checked again.

    Raises:
        ValueError, TypeError: An operand or a keyword is not valid, or a or b changed during the call.
        OverflowError, MemoryError: An entry does not fit the result's type, or the result does not fit the memory.

    Examples:
        >>> rs.repair([[1, 2], [3, 4]], [[5, 6], [7, 8]], [[19, 22], [42, 50]]).tolist()
        [[19, 22], [43, 50]]
    """
    with floating.default_environment():
        equation = Equation(a, b, c, modulus, memory, out)
        chosen_type = result_type(equation, dtype, out)
        if (result := out) is None:
            equation.reserve(math.prod(equation.shape) * chosen_type.itemsize)
            result = as_field_array(np.zeros(equation.shape, chosen_type), equation.field_class)
        with scratch.limited(equation.budget):
            Repair(equation, result, chosen_type, in_place=result is c).run()
        return result[()] if out is None and not equation.shape else result
