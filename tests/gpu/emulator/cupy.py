"""This stands in for CuPy and its GPUs, in any process that has this folder on its path.

CUDA source runs through the host's compiler, and NumPy does cuBLAS's product. It is stricter than a card: new memory is
garbage, copies and products must lie within an allocation, and a stream does nothing until somebody waits for it.
`test_real_cupy.py` compares its names with CuPy's.

The folder in EMULATED_GPU has `settings.json`, which is read at every step, and gets a file for each card that is used.
"""

import ctypes
import hashlib
import json
import os
import re
import subprocess
import threading
import weakref
from collections import Counter, deque
from pathlib import Path
from types import SimpleNamespace

import numpy as np

DEFAULTS = {"count": 1, "capability": [9, 0], "memory": 1 << 30, "taken": 0, "error": None, "miscounts": False}
# With this, a wait for one stream lets the card's other streams run to their end first, or a step behind it.
DEFAULTS["others_run"] = None
#: This counts the bytes "up" and "down", the "products", and the transfers "beside" another stream's product.
traffic = Counter()

_libc = ctypes.CDLL(None)
_thread = threading.local()
_allocations, _streams = weakref.WeakSet(), weakref.WeakSet()
_registry_lock = threading.RLock()


def _folder():
    return Path(os.environ["EMULATED_GPU"])


def _setting(name):
    return (DEFAULTS | json.loads((_folder() / "settings.json").read_text()))[name]


class CUDARuntimeError(RuntimeError):
    pass


class CompileException(Exception):
    pass


def _living(things):
    with _registry_lock:
        return list(things)


def _register(things, thing):
    with _registry_lock:
        things.add(thing)


class _Allocation:
    """Queued work keeps this alive, as cudaFree waits for it. The C library's allocator lets a sanitizer guard it."""

    def __init__(self, size, card):
        pointer = ctypes.c_void_p()
        assert _libc.posix_memalign(ctypes.byref(pointer), ctypes.c_size_t(256), ctypes.c_size_t(size)) == 0
        weakref.finalize(self, _libc.free, pointer).atexit = False
        self.ptr, self.size, self.card = pointer.value, size, card
        self.bytes = np.frombuffer((ctypes.c_char * size).from_address(self.ptr), np.uint8)
        self.bytes[:] = 0xA5
        _register(_allocations, self)


def _bytes_at(address, size, card):
    """Return memory of a card, or with None pinned memory, and what keeps it alive."""
    for allocation in _living(_allocations):
        if allocation.card == card and 0 <= (start := address - allocation.ptr) <= allocation.size - size:
            return allocation.bytes[start : start + size], allocation
    raise AssertionError(f"{size} bytes at {address:#x} are in no allocation of card {card}")


def used_bytes(card=0):
    return sum(allocation.size for allocation in _living(_allocations) if allocation.card == card)


class Device:
    def __init__(self, device=None):
        self.id = device

    def use(self):
        assert self.id < _setting("count")
        _thread.card = self.id
        (_folder() / f"process-{os.getpid()}-card-{self.id}").touch()


class Memory:
    def __init__(self, size):
        if size > memGetInfo()[0]:
            raise CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
        self._allocation = _Allocation(size, _thread.card)
        self.ptr, self.size = self._allocation.ptr, size


class PinnedMemory:
    def __init__(self, size, flags=0):
        self._allocation = _Allocation(size, None)


def PinnedMemoryPointer(mem, offset):
    pointer = (ctypes.c_char * (mem._allocation.size - offset)).from_address(mem._allocation.ptr + offset)
    pointer.mem = mem
    return pointer


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self.ptr, self._card, self._work = id(self), _thread.card, deque()
        _register(_streams, self)

    def __enter__(self):
        _thread.stream = self

    def __exit__(self, *args):
        del _thread.stream

    def _queue(self, kind, step):
        assert _thread.card == self._card
        self._work.append((kind, step))

    def _step(self):
        kind, step = self._work.popleft()
        if kind == "product" and (error := _setting("error")):
            self._work.clear()
            raise CUDARuntimeError(error)
        step()

    def _run_while(self, is_pending):
        when = _setting("others_run") if self._work else None
        others = [other for other in _living(_streams) if other is not self and other._card == self._card]
        for other in others * (when == "first"):
            while other._work:
                other._step()
        while self._work and is_pending():
            self._step()
            for other in others * (when == "behind"):
                if other._work:
                    other._step()

    def synchronize(self):
        self._run_while(lambda: True)


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._stream, self._marks = None, []

    def record(self, stream=None):
        self._stream, self._marks = stream, ["pending"]
        stream._queue("event", self._marks.clear)

    def synchronize(self):
        if self._marks:
            self._stream._run_while(lambda: self._marks)


def getDeviceCount():
    if not _setting("count"):
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return _setting("count")


def getDeviceProperties(device):
    major, minor = _setting("capability")
    return {"name": b"Emulated GPU", "major": major, "minor": minor, "totalGlobalMem": _setting("memory")}


def memGetInfo():
    return max(_setting("memory") - _setting("taken") - used_bytes(_thread.card), 0), _setting("memory")


def deviceSynchronize():
    """As on a card, an illegal address spoils the process, and other errors do not."""
    if "IllegalAddress" in (error := _setting("error") or ""):
        raise CUDARuntimeError(error)


def memcpyAsync(dst, src, size, kind, stream):
    (queue,) = (other for other in _living(_streams) if other.ptr == stream)
    is_upload = {runtime.memcpyHostToDevice: True, runtime.memcpyDeviceToHost: False}[kind]
    target = _bytes_at(dst, size, queue._card if is_upload else None)
    origin = _bytes_at(src, size, None if is_upload else queue._card)
    traffic["up" if is_upload else "down"] += size
    others = [other for other in _living(_streams) if other is not queue]
    traffic["beside"] += any(work == "product" for other in others for work, _ in other._work.copy())
    queue._queue("copy", lambda: np.copyto(target[0], origin[0]))


def _matrices(address, dtype, rows, columns, pitch, stride, count):
    """Return a batch of column-major matrices, and what keeps them alive."""
    assert pitch >= rows
    assert not any(number % 16 for number in (address, rows, columns, pitch, stride))
    size = np.dtype(dtype).itemsize
    extent = (count - 1) * stride + (columns - 1) * pitch + rows
    memory, owner = _bytes_at(address, size * extent, _thread.card)
    return np.ndarray((count, rows, columns), dtype, memory, strides=(size * stride, size, size * pitch)), owner


def gemmStridedBatchedEx(
    handle, transa, transb, m, n, k, alpha, A, Atype, lda, strideA, B, Btype, ldb, strideB, beta, C, Ctype, ldc,
    strideC, batchCount, computeType, algo,
):  # fmt: skip
    assert (transa, transb, computeType) == (cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N, cublas.CUBLAS_COMPUTE_32I)
    assert (Atype, Btype, Ctype) == (runtime.CUDA_R_8I, runtime.CUDA_R_8I, 10)  # The last is CUDA_R_32I.
    assert [ctypes.c_int32.from_address(scalar).value for scalar in (alpha, beta)] == [1, 0]
    assert k < 1 << 17
    a, b = _matrices(A, np.int8, k, m, lda, strideA, batchCount), _matrices(B, np.int8, k, n, ldb, strideB, batchCount)
    c = _matrices(C, np.int32, m, n, ldc, strideC, batchCount)
    traffic["products"] += 1

    def multiply():  # Float64 holds these sums exactly, and they then wrap as a card's do.
        sums = a[0].swapaxes(1, 2).astype(np.float64) @ b[0].astype(np.float64)
        c[0][...] = sums.astype(np.int64) + _setting("miscounts")

    _thread.stream._queue("product", multiply)


class RawModule:
    def __init__(self, *, code=None, path=None, options=()):
        flags = ["-O1", "-fno-strict-aliasing", *options, *os.environ.get("EMULATED_GPU_FLAGS", "").split()]
        command = ["g++", *flags, "-include", Path(__file__).with_name("threads.h"), "-x", "c++", "-"]
        library = _folder().parent / f"{hashlib.sha256(code.encode()).hexdigest()}.so"
        if not library.exists():
            expanded = subprocess.run([*command, "-E"], input=code, text=True, check=True, capture_output=True).stdout
            code += "".join(f"\nLAUNCHER({name})" for name in re.findall(r'extern "C" +void (\w+)', expanded))
            draft = library.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
            subprocess.run([*command, "-shared", "-fPIC", "-o", draft], input=code, text=True, check=True)
            draft.replace(library)
        self._library = ctypes.CDLL(str(library))

    def get_function(self, name):
        launcher = getattr(self._library, f"launch_{name}")
        launcher.restype = ctypes.c_bool

        def launch(grid, block, args):
            assert all(type(argument) is np.int64 for argument in args)
            assert (0 < grid[0] < 1 << 31, 0 < grid[1] < 1 << 16, 0 < block[0] <= 1024) == (True, True, True)
            words = (ctypes.c_longlong * len(args))(*args)

            def run(kept_alive=_living(_allocations)):  # noqa: B008
                assert launcher(*grid, *block, words, ctypes.c_size_t(len(args))), "wrong number of arguments"

            _thread.stream._queue("kernel", run)

        return launch


def _namespace(*members, **constants):
    return SimpleNamespace(**{member.__name__: member for member in members}, **constants)


runtime = _namespace(
    *(CUDARuntimeError, deviceSynchronize, getDeviceCount, getDeviceProperties, memcpyAsync, memGetInfo),
    memcpyHostToDevice=1,
    memcpyDeviceToHost=2,
    CUDA_R_8I=3,
)
cublas = _namespace(
    gemmStridedBatchedEx,
    create=lambda: 1,
    destroy=lambda handle: None,
    CUBLAS_OP_N=0,
    CUBLAS_OP_T=1,
    CUBLAS_COMPUTE_32I=72,
    CUBLAS_GEMM_DEFAULT=-1,
)
cuda = _namespace(
    *(Device, Event, Memory, PinnedMemory, PinnedMemoryPointer, Stream),
    runtime=runtime,
    cublas=cublas,
    compiler=_namespace(CompileException),
)
