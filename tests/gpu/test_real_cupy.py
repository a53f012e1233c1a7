"""What can be asked of the real CuPy and CUDA's libraries without a GPU. This file is left out without CuPy."""

import ctypes
import inspect
import re
import runpy
from types import SimpleNamespace

import cupy
import pytest

import rsmatmul as rs
from rsmatmul.field.kernels.cuda import card

from tests.gpu.conftest import EMULATOR


@pytest.mark.parametrize("architecture", [75, 80, 89, 90, 100, 120])
def test_the_loops_compile_for_each_generation_without_a_warning_or_a_spill(architecture):
    nvrtc = cupy.cuda.nvrtc
    program = nvrtc.createProgram(card.source(), "loops.cu", [], [])
    options = *card.COMPILER_OPTIONS, f"--gpu-architecture=sm_{architecture}", "--ptxas-options=-v", "--no-cache"
    nvrtc.compileProgram(program, options)
    log = nvrtc.getProgramLog(program)
    assert "warning" not in log
    assert re.findall(r"(\d+) bytes stack frame", log) == ["0"] * 8
    assert b"fold_8" in nvrtc.getCUBIN(program)


def members(emulated, real):
    """Yield each thing that the emulator has, with CuPy's of the same name."""
    for name, thing in vars(emulated).items():
        if isinstance(thing, SimpleNamespace):
            yield from members(thing, getattr(real, name))
        elif not name.startswith("_"):
            yield thing, getattr(real, name)
            if inspect.isclass(thing):
                yield from members(thing, getattr(real, name))


def parameters(real):
    """Return the names of the parameters. Cython puts a signature in the first line of the docstring."""
    if not (signature := re.match(r"[\w.]+\((.*)\)", real.__doc__ or "")):
        return list(inspect.signature(real).parameters)
    return [part.partition("=")[0].split()[-1] for part in signature[1].split(",") if part.strip(" *")]


def test_the_emulator_has_cupys_names_constants_and_parameters():
    emulated = runpy.run_path(EMULATOR / "cupy.py")
    pairs = list(members(SimpleNamespace(cuda=emulated["cuda"], RawModule=emulated["RawModule"]), cupy))
    assert len(pairs) > 25
    for ours, real in pairs:
        if isinstance(ours, int):
            assert ours == real
        elif inspect.isclass(ours) and issubclass(ours, Exception):
            assert issubclass(real, RuntimeError) == issubclass(ours, RuntimeError)
        else:
            names = list(inspect.signature(ours).parameters)
            assert parameters(real)[: len(names)] == names


def test_the_names_for_a_lack_of_memory_are_cudas():
    errors = cupy.cuda.runtime.CUDARuntimeError(2), cupy.cuda.cublas.CUBLASError(3)
    assert all(str(error).startswith(card._OUT_OF_MEMORY) for error in errors)


def test_a_machine_without_a_driver_is_told_so():
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        with pytest.raises(OSError, match=r"^no GPU can be used here \(cudaError[^\n]*\Z"):
            rs.matmul([[1]], [[1]], device="cuda")
    else:
        pytest.skip("this machine has a driver")
