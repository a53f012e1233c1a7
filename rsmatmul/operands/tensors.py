"""Take tensors that offer DLPack as operands, by views of their memory.

NumPy imports every type that it has itself. It has no bfloat16, whose 16 bits are the upper half of a float32.
So we mark those as 16-bit integers in the exported description, and widen them a window at a time.
"""

import ctypes
from contextlib import suppress
from ctypes import c_int32, c_uint8, c_void_p
from typing import Any

import numpy as np

from ..arrays import Array
from .entries import converted, from_array, masked_error
from .operand import Operand

# These numbers are from dlpack.h: the devices whose memory the CPU reads (its own, and CUDA's and ROCm's pinned
# memory), and two types.
HOST_DEVICES = (1, 3, 11)
UNSIGNED_CODE, BFLOAT_CODE = 1, 4
_REFUSALS = BufferError, RuntimeError, TypeError, ValueError


def is_tensor(data: Any) -> bool:
    return hasattr(data, "__dlpack__") and hasattr(data, "__dlpack_device__")


def from_tensor(name: str, tensor: Any) -> Operand:
    _refuse_pending_work(name, tensor)
    exporter = Exporter(tensor)
    if (array := exporter.view()) is None:
        return from_array(name, _fetched(name, tensor))
    if exporter.was_bfloat16:
        return Operand(name, converted(array, _widened), array.shape, np.dtype(np.float32), narrow_type="bfloat16")
    return from_array(name, array)


def _refuse_pending_work(name: str, tensor: Any) -> None:
    """Refuse a tensor with some of its meaning beside its memory, such as a negation that DLPack would drop."""
    if getattr(tensor, "requires_grad", False):
        raise TypeError(f"{name} requires a gradient, and the product would have none; pass {name}.detach()")
    if hasattr(tensor, "get_mask"):
        raise masked_error(name, ".to_tensor(0)")
    for test, work, remedy in (("is_conj", "conjugation", "resolve_conj"), ("is_neg", "negation", "resolve_neg")):
        if hasattr(tensor, test) and getattr(tensor, test)():
            raise TypeError(f"{name} has a pending {work}; pass {name}.{remedy}()")
    if "sparse" in str(getattr(tensor, "layout", "")):
        raise TypeError(f"{name} is a sparse tensor; pass {name}.to_dense(), or a SciPy sparse array")


def is_on_host(tensor: Any) -> bool:
    with suppress(*_REFUSALS):
        return tensor.__dlpack_device__()[0] in HOST_DEVICES
    return False


def _fetched(name: str, tensor: Any) -> Array:
    cause = None
    if hasattr(tensor, "__array__"):
        try:
            array: Array = np.asanyarray(tensor)
            return array
        except _REFUSALS as error:
            cause = error
    if getattr(tensor, "is_meta", False):
        raise TypeError(f"{name} is a meta tensor, which has a shape but no values; pass one on the CPU") from cause
    if not is_on_host(tensor):
        remedy = f"copy it to the host first, as with {name}.cpu() or {name}.get()"
        raise TypeError(f"{name} is on a GPU or another device; {remedy}") from cause
    own_type = str(getattr(tensor, "dtype", "a type"))
    conversion = "cfloat" if "complex" in own_type else "float"
    conversion = "dequantize" if getattr(tensor, "is_quantized", False) else conversion
    remedy = f"convert it to a type that NumPy has first, as with {name}.{conversion}()"
    raise TypeError(f"{name} is a tensor of {own_type} that NumPy cannot read; {remedy}") from cause


class _Tensor(ctypes.Structure):
    """This structure is the start of DLPack's DLTensor, with which a DLManagedTensor begins."""

    _fields_ = (("data", c_void_p), ("device", c_int32 * 2), ("ndim", c_int32), ("code", c_uint8), ("bits", c_uint8))


class _VersionedTensor(ctypes.Structure):
    """This is DLManagedTensorVersioned in major version 1. Its `owner` is the manager's context and the deleter."""

    _fields_ = (("version", c_int32 * 2), ("owner", c_void_p * 2), ("flags", ctypes.c_uint64), ("tensor", _Tensor))


def _description(capsule: Any) -> _Tensor | None:
    # We make prototypes of our own, since those of `ctypes.pythonapi` are shared with the whole process.
    arguments = (ctypes.py_object, ctypes.c_char_p)
    is_named = ctypes.PYFUNCTYPE(ctypes.c_int, *arguments)(("PyCapsule_IsValid", ctypes.pythonapi))
    address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, *arguments)(("PyCapsule_GetPointer", ctypes.pythonapi))
    if is_named(capsule, b"dltensor"):
        return _Tensor.from_address(address_in(capsule, b"dltensor"))
    if is_named(capsule, b"dltensor_versioned"):
        versioned = _VersionedTensor.from_address(address_in(capsule, b"dltensor_versioned"))
        return versioned.tensor if versioned.version[0] == 1 else None
    return None


class Exporter:
    """An exporter exports a tensor as it is, but bfloat16 as uint16. Each export has a description of its own."""

    def __init__(self, tensor: Any) -> None:
        self._tensor = tensor
        self.was_bfloat16 = False

    def view(self) -> Array | None:
        """Return the memory that the tensor exports, or None if NumPy cannot read it."""
        with suppress(*_REFUSALS):
            return np.from_dlpack(self) if is_on_host(self._tensor) else None
        return None

    def __dlpack_device__(self) -> Any:
        return self._tensor.__dlpack_device__()

    def __dlpack__(self, **options: Any) -> Any:
        description = _description(capsule := self._tensor.__dlpack__(**options))
        if description is not None and not description.data and 0 not in getattr(self._tensor, "shape", (0,)):
            raise BufferError("the tensor has no memory")  # NumPy would allocate some, and leave it unset
        if description is not None and (description.code, description.bits) == (BFLOAT_CODE, 16):
            description.code, self.was_bfloat16 = UNSIGNED_CODE, True
        return capsule


def _widened(bfloat16_bits: Array) -> Array:
    return np.asarray(np.left_shift(bfloat16_bits, 16, dtype=np.uint32)).view(np.float32)
