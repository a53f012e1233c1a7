"""The fastest kernel that the CPU has is chosen, unless it fails its own test."""

import ctypes
import os
import platform
from pathlib import Path

import pytest

from rsmatmul.field.kernels import dispatch

from tests.support.process_state import compile_library, python

NATIVE = list(dispatch.available())[:-1]

# The first kernel's C function `sys.argv[1]` gets one entry of its output wrong. Two calls follow.
WITH_A_BROKEN_LOOP = """
import logging, numpy as np, rsmatmul as rs
from rsmatmul.field.kernels import _conversion, _native, dispatch

logging.basicConfig(stream=sys.stdout, format="%(message)s")
module = _native if hasattr(_native, sys.argv[1]) else _conversion
loop, place = getattr(module, sys.argv[1]), int(sys.argv[2])

def broken(*arguments):
    answer = loop(*arguments)
    if arguments[0] == 0:
        out = arguments[place][-1]
        out[(-1,) * out.ndim] += 1 + abs(out[(-1,) * out.ndim]) // 2
    return answer

setattr(module, sys.argv[1], broken)
a, b = np.random.default_rng(0).integers(-1000, 1000, (2, 100, 100))
for scale in (1, 0.5):
    assert np.array_equal(rs.matmul(a * scale, b, split=(2, 2), workers=5), (a * scale) @ b)
print(dispatch.current().name)
"""


def run_with_a_broken(loop, place, forced=""):
    return python(WITH_A_BROKEN_LOOP, loop, str(place), env=os.environ | {dispatch.VARIABLE: forced}).splitlines()


@pytest.mark.skipif(not NATIVE, reason="needs a native kernel")
@pytest.mark.parametrize(
    ("loop", "place", "is_forced"), [("multiply", 4, False), ("multiply_packed", 4, True), ("combine", 4, False)]
)
def test_a_kernel_that_fails_its_test_gives_way_to_the_next_with_one_warning(loop, place, is_forced):
    warning, chosen = run_with_a_broken(loop, place, NATIVE[0] if is_forced else "")
    assert f"the {NATIVE[0]} kernel gave a wrong answer" in warning
    assert chosen == list(dispatch.available())[1]


@pytest.mark.skipif(not NATIVE, reason="needs a native kernel")
@pytest.mark.parametrize(("loop", "place"), [("residues", 6), ("to_words", 4), ("to_floats", 4)])
def test_a_conversion_that_fails_its_test_gives_way_to_numpys(loop, place):
    warning, chosen = run_with_a_broken(loop, place)
    assert f"the {NATIVE[0]} kernel's conversion gave a wrong answer" in warning
    assert chosen == NATIVE[0]


def test_the_kernels_are_those_of_the_features_that_linux_lists():
    pytest.importorskip("rsmatmul.field.kernels._native")
    if platform.machine() != "x86_64" or not Path("/proc/cpuinfo").exists():
        pytest.skip("needs Linux on x86-64")
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {
        "avx512-vnni": {"avx512_vnni", "avx512vl", "avx512bw", "avx512dq"},
        "avx-vnni": {"avx_vnni", "avx2", "fma"},
        "avx2": {"avx2", "fma"},
    }
    assert [name for name in needs if needs[name] <= flags] == NATIVE


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX-512 is x86's")
def test_avx512_is_left_alone_on_a_macos_that_corrupts_its_masks(tmp_path):
    source = f"""
    #include <string.h>
    #include <stdio.h>
    #include <sys/utsname.h>
    static const char *release;
    #define uname(system) (strcpy((system)->release, release), 0)
    #define __APPLE__ 1
    #include "{Path(dispatch.__file__).parent}/c/instruction_sets.h"
    int is_safe(const char *given) {{ return release = given, keeps_mask_registers(); }}
    """
    if not Path(dispatch.__file__).with_name("c").exists():
        pytest.skip("a wheel has no C source")
    library = ctypes.CDLL(compile_library(tmp_path / "darwin.so", source))
    assert [library.is_safe(release) for release in (b"20.6.0", b"21.2.0", b"21.3.0", b"22.0.0")] == [0, 0, 1, 1]
