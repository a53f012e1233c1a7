"""`check` and `repair`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..engine.options import ADVICE_BESIDE_OUT
from ..errors import reworded_advice
from ..runtime import floating, scratch
from .claim import Claim
from .deciding import verdict_of
from .examination import Examination
from .repair import Mending, result_type
from .verdict import Verdict


def check(a: Any, b: Any, c: Any, modulus: int | None = None, *, memory: int | str | None = None) -> Verdict:
    """Whether c is a @ b, whoever computed it, for the price of reading the three matrices.

    Integers, residues and field elements are checked exactly, but for a chance of 2^-64. Floats pass if a
    conventional product in c's type could have given them; `sensitivity()` says what is sure to be caught.
    Where zeros would pass as well, and c is not near the product, the call raises `ValueError`.

    Args:
        modulus: Compare mod this number.
        memory: The most that the call allocates: bytes, or a size such as "2GB".

    >>> bool(check([[1, 2], [3, 4]], [[5, 6], [7, 8]], [[19, 22], [43, 50]]))
    True
    >>> verdict = check([[1, 2], [3, 4]], [[5, 6], [7, 8]], [[19, 22], [42, 50]])
    >>> bool(verdict), verdict.rows, verdict.columns
    (False, (1,), (0,))
    """
    with floating.default_environment():
        claim = Claim(a, b, c, modulus, memory)
        with scratch.limited(claim.budget):
            examination = Examination(claim)
            examination.refuse_overflow()
            return verdict_of(examination)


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
    """The product a @ b, made from c by recomputing only where its wrong rows and columns cross.

    Args:
        modulus: Give the product mod this number.
        out: Where to write the product; it is returned. Only `out=c` changes c.
        dtype: The type of a result of integers. `object` gives Python integers.
        memory: The most that the call allocates, its result included: bytes, or a size such as "2GB".

    >>> repair([[1, 2], [3, 4]], [[5, 6], [7, 8]], [[19, 22], [42, 50]]).tolist()
    [[19, 22], [43, 50]]
    """
    with floating.default_environment():
        claim = Claim(a, b, c, modulus, memory)
        chosen_type = result_type(claim, dtype, out)
        result = _new_result(claim, chosen_type) if out is None else out
        with scratch.limited(claim.budget), reworded_advice({} if out is None else ADVICE_BESIDE_OUT):
            Mending(claim, result, chosen_type, in_place=result is c and not claim.is_c_reordered).run()
        return result[()] if out is None and not claim.shape else result


def _new_result(claim: Claim, dtype: np.dtype[Any]) -> Any:
    claim.reserve(math.prod(claim.shape) * dtype.itemsize)
    if claim.field_class is not None:
        return claim.field_class.Zeros(claim.shape, dtype)
    return np.zeros(claim.shape, dtype)
