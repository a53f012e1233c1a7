"""The binary formats to which results are rounded. NumPy lacks bfloat16, so those numbers are held in float32."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .arrays import Array

#: This type stands for bfloat16 where the package ml_dtypes may be absent, as for a tensor. NumPy takes it for float32.
WIDENED_BFLOAT16 = np.dtype(np.float32, metadata={"narrow_type": "bfloat16"})


def narrow_type(dtype: np.dtype[Any]) -> str | None:
    """Return the name of a type that NumPy lacks, such as bfloat16, or None for any other."""
    if dtype.type.__module__ == "ml_dtypes":
        return dtype.name
    return dtype.metadata.get("narrow_type") if dtype.metadata else None


def type_name(dtype: np.dtype[Any]) -> str:
    return narrow_type(dtype) or dtype.name


class FloatFormat(NamedTuple):
    """The fields are named as those of `numpy.finfo`. `dtype` is the real type of NumPy's that holds the numbers."""

    name: str
    dtype: np.dtype[Any]
    nmant: int
    minexp: int
    max: float
    unit_roundoff: float
    smallest_subnormal: float

    @staticmethod
    def of(dtype: np.dtype[Any]) -> FloatFormat:
        if narrow_type(dtype) == BFLOAT16.name:
            return BFLOAT16
        info = np.finfo(dtype.type)
        limits = float(info.max), 2.0 ** -(info.nmant + 1), 2.0 ** (info.minexp - info.nmant)
        return FloatFormat(dtype.name, info.dtype, info.nmant, info.minexp, *limits)

    def rounded(self, values: Array) -> Array:
        """Return the nearest numbers to float64 values, with ties to even."""
        if self == BFLOAT16:  # A cast to float32 would round a first time.
            units = np.maximum(np.frexp(values)[1] - 1, self.minexp) - self.nmant
            values = np.ldexp(np.rint(np.ldexp(values, -units)), units)
        return values.astype(self.dtype, copy=False)


BFLOAT16 = FloatFormat("bfloat16", np.dtype(np.float32), 7, -126, 255 * 2.0**120, 2.0**-8, 2.0**-133)
FLOAT32, FLOAT64 = (FloatFormat.of(np.dtype(kind)) for kind in (np.float32, np.float64))
