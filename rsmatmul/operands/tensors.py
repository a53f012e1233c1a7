"""Take tensors that offer DLPack as operands, by views of their memory.

NumPy imports every type that it has itself. It has no bfloat16, whose 16 bits are the upper half of a float32.
So we mark those as 16-bit integers in the exported description, and widen them a window at a time.
"""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from ..arrays import Array
from .entries import Converted, from_array, masked_error
from .operand import Operand

# These numbers are from dlpack.h: the devices whose memory the CPU reads (its own, and CUDA's and ROCm's pinned
# memory), and two types.
HOST_DEVICES = (1, 3, 11)
UNSIGNED_CODE = 1
BFLOAT_CODE = 4


def is_tensor(data: Any) -> bool:
    return hasattr(data, "__dlpack__") and hasattr(data, "__dlpack_device__")


def from_tensor(name: str, tensor: Any) -> Operand:
    _refuse_pending_work(name, tensor)
    exporter = _Exporter(tensor)
    array = exporter.view()
    if array is None:
        return from_array(name, _fetched(name, tensor))
    if exporter.was_bfloat16:
        source = Converted(array, np.dtype(np.float32), _widened)
        return Operand(name, source, source.shape, source.dtype, narrow_type="bfloat16")
    return from_array(name, array)


def exported_view(tensor: Any) -> Array | None:
    """Return the memory that a tensor exports, with bfloat16 as uint16, or None if NumPy cannot read it."""
    return _Exporter(tensor).view()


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
    try:
        device, _ = tensor.__dlpack_device__()
    except (BufferError, RuntimeError, TypeError, ValueError):
        return False
    return device in HOST_DEVICES


def _fetched(name: str, tensor: Any) -> Array:
    cause = None
    if hasattr(tensor, "__array__"):
        try:
            array: Array = np.asanyarray(tensor)
            return array
        except (BufferError, RuntimeError, TypeError, ValueError) as error:
            cause = error
    if getattr(tensor, "is_meta", False):
        raise TypeError(f"{name} is a meta tensor, which has a shape but no values; pass one on the CPU") from cause
    if not is_on_host(tensor):
        raise TypeError(
            f"{name} is on a GPU or another device; copy it to the host first, as with {name}.cpu() or {name}.get()"
        ) from cause
    own_type = str(getattr(tensor, "dtype", "a type"))
    conversion = "cfloat" if "complex" in own_type else "float"
    conversion = "dequantize" if getattr(tensor, "is_quantized", False) else conversion
    raise TypeError(
        f"{name} is a tensor of {own_type} that NumPy cannot read; "
        f"convert it to a type that NumPy has first, as with {name}.{conversion}()"
    ) from cause


class _Tensor(ctypes.Structure):
    """This structure is the start of DLPack's DLTensor, with which a DLManagedTensor begins."""

    _fields_ = (
        ("data", ctypes.c_void_p),
        ("device_type", ctypes.c_int32),
        ("device_id", ctypes.c_int32),
        ("ndim", ctypes.c_int32),
        ("type_code", ctypes.c_uint8),
        ("type_bits", ctypes.c_uint8),
    )


class _VersionedTensor(ctypes.Structure):
    """This structure is the start of DLManagedTensorVersioned, in major version 1."""

    _fields_ = (
        ("major", ctypes.c_uint32),
        ("minor", ctypes.c_uint32),
        ("manager", ctypes.c_void_p),
        ("deleter", ctypes.c_void_p),
        ("flags", ctypes.c_uint64),
        ("tensor", _Tensor),
    )


def _description(capsule: Any) -> _Tensor | None:
    # We make prototypes of our own, since those of `ctypes.pythonapi` are shared with the whole process.
    arguments = (ctypes.py_object, ctypes.c_char_p)
    is_named = ctypes.PYFUNCTYPE(ctypes.c_int, *arguments)(("PyCapsule_IsValid", ctypes.pythonapi))
    address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, *arguments)(("PyCapsule_GetPointer", ctypes.pythonapi))
    if is_named(capsule, b"dltensor"):
        return _Tensor.from_address(address_in(capsule, b"dltensor"))
    if is_named(capsule, b"dltensor_versioned"):
        versioned = _VersionedTensor.from_address(address_in(capsule, b"dltensor_versioned"))
        return versioned.tensor if versioned.major == 1 else None
    return None


class _Exporter:
    """An exporter exports a tensor as it is, but bfloat16 as uint16. Each export has a description of its own."""

    def __init__(self, tensor: Any) -> None:
        self._tensor = tensor
        self.was_bfloat16 = False

    def view(self) -> Array | None:
        try:
            return np.from_dlpack(self) if is_on_host(self._tensor) else None
        except (BufferError, RuntimeError, TypeError, ValueError):
            return None

    def __dlpack_device__(self) -> Any:
        return self._tensor.__dlpack_device__()

    def __dlpack__(self, **options: Any) -> Any:
        capsule = self._tensor.__dlpack__(**options)
        description = _description(capsule)
        if description is not None and not description.data and 0 not in getattr(self._tensor, "shape", (0,)):
            raise BufferError("the tensor has no memory")  # NumPy would allocate some, and leave it unset
        if description is not None and (description.type_code, description.type_bits) == (BFLOAT_CODE, 16):
            description.type_code = UNSIGNED_CODE
            self.was_bfloat16 = True
        return capsule


def _widened(bfloat16_bits: Array) -> Array:
    widened = bfloat16_bits.astype(np.uint32)
    widened <<= 16
    return widened.view(np.float32)
