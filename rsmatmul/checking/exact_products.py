from typing import Any

import numpy as np

from ..api.calls import matmul
from ..arrays import Array
from ..numbers.floats import TooWide
from ..numbers.scaling import ALL_BITS
from ..operands.operand import Operand


def exact_product(a: Operand, b: Operand, **keywords: Any) -> Array:
    try:
        try:
            return np.asarray(matmul(a, b, **keywords))
        except TooWide:  # This precision cuts nothing off any float, and has a higher limit.
            return np.asarray(matmul(a, b, precision=ALL_BITS, **keywords))
    except MemoryError as error:
        raise MemoryError("there is too little memory to compute entries of a @ b again; raise memory=") from error
