import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Array, Slices, full_slices
from ...float_formats import WIDENED_BFLOAT16, narrow_type
from ...lazy import lazy
from ..tensors import Exporter, from_tensor, is_on_host, is_tensor
from .adapter import Adapter, Location
from .in_memory import NumpyAdapter, refuse_repeated_entries


class DlpackAdapter(Adapter):
    """A tensor is written through its exported memory if that is writable and its own, and else by slice assignment."""

    @property
    def dtype(self) -> np.dtype[Any]:
        operand = from_tensor("out", self.data)
        return WIDENED_BFLOAT16 if operand.narrow_type == "bfloat16" else operand.dtype

    @lazy
    def memory(self) -> Array | None:
        # DLPack allows a producer to export a copy. Two copies that are alive at once lie apart.
        first, second = Exporter(self.data).view(), Exporter(self.data).view()
        return None if first is None or second is None or first.ctypes.data != second.ctypes.data else first

    def locations(self) -> Iterator[Location]:
        return iter(()) if self.memory is None else NumpyAdapter(self.memory).locations()

    def refuse_unwritable(self) -> None:
        operand = from_tensor("out", self.data)
        if operand.narrow_type not in (None, "bfloat16"):
            raise TypeError(f"out= holds {operand.narrow_type}, which no result has; pass a tensor of float32")
        if not is_on_host(self.data):
            raise TypeError("out= is a tensor whose memory cannot be reached; pass one on the CPU, or a NumPy array")
        if self.memory is not None:
            refuse_repeated_entries(self.memory)
        try:
            if operand.ndim:
                self.write(full_slices(nothing := (0, *operand.shape[1:])), np.empty(nothing, self.dtype))
        except Exception as error:  # Each library has its own errors.
            raise ValueError(f"out= is read-only, and refuses slice assignment ({error}); pass an array") from error

    def reserve_space(self) -> None:
        if self.memory is not None:
            NumpyAdapter(self.memory).reserve_space()

    def read(self, window: Slices) -> Any:
        part = self.data[window]
        return from_tensor("out", part).read_all() if is_tensor(part) else part

    def write(self, window: Slices, values: Array) -> None:
        if self.memory is not None and self.memory.flags.writeable:
            if narrow_type(self.dtype):  # The memory is exported as integers, which are the upper halves of float32.
                values = np.asarray(values, np.float32).view(np.uint32) >> 16
            self.memory[window or ...] = values
        else:
            self.data[window] = values


class TorchAdapter(DlpackAdapter):
    """A PyTorch tensor is always written by PyTorch, so that autograd learns of the change."""

    def write(self, window: Slices, values: Array) -> None:
        torch = sys.modules["torch"]
        is_shareable = values.flags.writeable and min(values.strides, default=0) >= 0
        with torch.inference_mode(self.data.is_inference()):
            self.data[window] = torch.from_numpy(values if is_shareable else values.copy())
