from __future__ import annotations

import re
from typing import NamedTuple

from ...arguments import shown
from . import dispatch
from .contract import WorkerKernel
from .costs import GPU_KERNEL

DEVICE_NAMES = "cpu|cuda(:[0-9]{1,4})?"


class Device(NamedTuple):
    """A device is "cpu", "cuda" or "cuda:N". With "cuda", a host's workers take its GPUs in `turn`."""

    name: str = "cpu"
    turn: int = 0

    @classmethod
    def parse(cls, name: object) -> Device:
        if not (isinstance(name, str) and re.fullmatch(DEVICE_NAMES, name)):
            error = ValueError if isinstance(name, str) else TypeError
            raise error(f"device must be 'cpu', 'cuda', or one GPU such as 'cuda:1', not {shown(name)}")
        return cls(name)

    @property
    def is_gpu(self) -> bool:
        return self.name != "cpu"

    @property
    def kernel_name(self) -> str:
        """Return the name of `kernel` without starting a GPU."""
        return GPU_KERNEL if self.is_gpu else dispatch.current().name

    def of_worker(self, turn: int) -> Device:
        return Device(self.name, turn)

    def kernel(self) -> WorkerKernel:
        """Return the kernel, or say why there is none. A GPU that could not be started is tried again the next time."""
        if not self.is_gpu:
            return dispatch.current()
        from .cuda.cuda_kernel import kernel_on

        _, _, index = self.name.partition(":")
        return kernel_on(int(index) if index else None, self.turn)

    def failure(self) -> str:
        """Start a GPU, and return the line that says why it cannot be used. That is empty if it can, and for a CPU."""
        try:
            if self.is_gpu:
                self.kernel()
        except (ImportError, OSError, MemoryError) as error:
            return str(error)
        return ""


CPU = Device()
