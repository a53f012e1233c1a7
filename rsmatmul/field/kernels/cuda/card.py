"""Every call of CuPy, whose errors become single lines."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from ....arguments import import_extra
from ....arrays import Array
from ....display.words import size

#: Turing is the first generation whose tensor cores multiply 8-bit integers.
LEAST_CAPABILITY = 7, 5
COMPILER_OPTIONS = ("--std=c++17",)
_THREADS_PER_BLOCK = 256
# These are the runtime's, the driver's and cuBLAS's names for a lack of memory.
_OUT_OF_MEMORY = "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED"
# These are CUDA_R_8I and CUDA_R_32I of library_types.h. CuPy 14.2 has no name for the second.
_INT8, _INT32 = 3, 10
# cuBLAS reads its scalars through pointers.
_ONE, _ZERO = np.ones(1, np.int32), np.zeros(1, np.int32)


def source() -> str:
    return resources.files(__package__).joinpath("loops.cu").read_text(encoding="utf-8")


def _cupy() -> Any:
    return import_extra("cupy", "cuda", "a GPU worker")


def _first_line(error: Exception) -> str:
    return next(filter(None, str(error).splitlines()), type(error).__name__)


def card_count() -> int:
    try:
        count: int = _cupy().cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise OSError(
            f"no GPU can be used here ({_first_line(error)}); see that nvidia-smi lists one, with a driver for CuPy's "
            "version of CUDA, and that CUDA_VISIBLE_DEVICES does not hide it"
        ) from None
    return count


class CardFull(MemoryError):
    """The GPU has no room."""


class Card:
    """A card is one GPU. Its memory and its streams may be used only inside `selected`."""

    def __init__(self, index: int) -> None:
        self.cupy, self._index, self._label = _cupy(), index, f"cuda:{index}"
        with self._explaining():
            facts = self.cupy.cuda.runtime.getDeviceProperties(index)
        self._label += f" ({facts['name'].decode(errors='replace')})"
        self._capability = facts["major"], facts["minor"]
        self.total_bytes: int = facts["totalGlobalMem"]

    def __str__(self) -> str:
        major, minor = self._capability
        return f"{self._label}, {size(self.total_bytes)}, compute capability {major}.{minor}"

    @property
    def is_too_old(self) -> bool:
        return self._capability < LEAST_CAPABILITY

    def failure(self, what: str) -> OSError:
        return OSError(f"{self._label} {what}")

    def full(self, why: str) -> CardFull:
        return CardFull(f"{self._label} is full ({why}); free some of its memory, or use another device")

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, ImportError, self.cupy.cuda.compiler.CompileException) as error:
            if str(error).startswith(_OUT_OF_MEMORY):
                raise self.full(_first_line(error)) from None
            raise self.failure(f"failed ({_first_line(error)}){self._outlook()}") from None

    def _outlook(self) -> str:
        """Say if the last error was of the kind that CUDA repeats for every later call."""
        try:
            self.cupy.cuda.runtime.deviceSynchronize()
        except RuntimeError:
            return ", and this process cannot use it any more; start the worker again"
        return ""

    @contextmanager
    def selected(self) -> Iterator[None]:
        """Make this the calling thread's GPU, and explain any error of the block.

        It stays so afterwards, since going back to the first GPU would take memory there for a context.
        """
        with self._explaining():
            self.cupy.cuda.Device(self._index).use()
            yield

    def compile(self) -> dict[str, Any]:
        """Return the functions of `loops.cu` by name. CuPy keeps the machine code on disk."""
        module = self.cupy.RawModule(code=source(), options=COMPILER_OPTIONS)
        names = [f"{loop}_{entry_bytes}" for loop in ("pack", "fold") for entry_bytes in (1, 2, 4, 8)]
        return {name: module.get_function(name) for name in names}

    def free_bytes(self) -> int:
        return int(self.cupy.cuda.runtime.memGetInfo()[0])

    def allocate(self, nbytes: int, spare: int) -> Any:
        """Return memory with a `ptr` and a `size`, or None unless `spare` bytes would be left.

        It comes from no pool, so it goes back to the card when it is dropped.
        """
        try:
            with self._explaining():
                return self.cupy.cuda.Memory(nbytes) if nbytes + spare <= self.free_bytes() else None
        except CardFull:  # Another process was quicker.
            return None

    def pinned_bytes(self, nbytes: int) -> Array:
        """Return host memory that the card can read and write while the host goes on."""
        cuda = self.cupy.cuda
        return np.frombuffer(cuda.PinnedMemoryPointer(cuda.PinnedMemory(nbytes), 0), np.uint8)

    def event(self) -> Any:
        return self.cupy.cuda.Event(disable_timing=True)


class Strided(NamedTuple):
    """A stack of matrices on the card starts at an address. Its lanes and its rows lie so many entries apart."""

    address: int
    lane_stride: int
    pitch: int


class Stream:
    """A stream runs its work in order, and beside that of other streams. Only `synchronize` waits."""

    def __init__(self, card: Card, functions: dict[str, Any]) -> None:
        cuda = card.cupy.cuda
        self._runtime, self._cublas, self._functions = cuda.runtime, cuda.cublas, functions
        self._stream = cuda.Stream(non_blocking=True)
        self._handle = self._cublas.create()  # A handle has scratch, so streams share none.
        weakref.finalize(self, self._cublas.destroy, self._handle).atexit = False

    def synchronize(self) -> None:
        self._stream.synchronize()

    def record(self, event: Any) -> None:
        event.record(self._stream)

    def to_card(self, pinned: Array, address: int) -> None:
        kind = self._runtime.memcpyHostToDevice
        self._runtime.memcpyAsync(address, pinned.ctypes.data, pinned.nbytes, kind, self._stream.ptr)

    def to_host(self, address: int, pinned: Array) -> None:
        kind = self._runtime.memcpyDeviceToHost
        self._runtime.memcpyAsync(pinned.ctypes.data, address, pinned.nbytes, kind, self._stream.ptr)

    def launch(self, name: str, lanes: int, threads_per_lane: int, *arguments: int) -> None:
        grid = -(-threads_per_lane // _THREADS_PER_BLOCK), lanes
        with self._stream:
            self._functions[name](grid, (_THREADS_PER_BLOCK,), tuple(map(np.int64, arguments)))

    def multiply(self, lanes: int, rows: int, terms: int, columns: int, a: Strided, b: Strided, sums: Strided) -> None:
        """Write the int32 products of the lines of two stacks of int8. All sizes but `lanes` are multiples of 16."""
        cublas = self._cublas
        # cuBLAS's matrices are column-major. So it is asked for the transpose of the product, which is b' times a.
        with self._stream:
            cublas.gemmStridedBatchedEx(
                self._handle,
                *(cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N, columns, rows, terms, _ONE.ctypes.data),
                *(b.address, _INT8, b.pitch, b.lane_stride),
                *(a.address, _INT8, a.pitch, a.lane_stride),
                *(_ZERO.ctypes.data, sums.address, _INT32, sums.pitch, sums.lane_stride),
                *(lanes, cublas.CUBLAS_COMPUTE_32I, cublas.CUBLAS_GEMM_DEFAULT),
            )
