"""This module changes the process around a call: its floating-point environment, and exceptions at any moment."""

import ctypes
import itertools
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.support.harness import run

MODES = ["downward", "upward", "toward zero", "flush-to-zero", "denormals-are-zero"]

# `set_mode` takes an index in this list, and says whether this machine has that mode. The last one is ARM's other
# format of float16, which has no infinity.
_ALL_MODES = [*MODES, "traps", "alternative half precision"]
MODES_SOURCE = r"""
#define _GNU_SOURCE
#include <fenv.h>
#ifdef __x86_64__
#include <xmmintrin.h>
#elif defined(__aarch64__)
static unsigned long control(void) { unsigned long bits; __asm__ volatile("mrs %0, fpcr" : "=r"(bits)); return bits; }
static void set_control(unsigned long bits) { __asm__ volatile("msr fpcr, %0" : : "r"(bits)); }
#endif

int set_mode(int mode) {
    if (mode < 3) return !fesetround((int[]){FE_DOWNWARD, FE_UPWARD, FE_TOWARDZERO}[mode]);
#ifdef __x86_64__
    if (mode < 5) return _mm_setcsr(_mm_getcsr() | (mode == 3 ? 0x8000 : 0x40)), 1;
#elif defined(__aarch64__)
    if (mode == 3) return set_control(control() | 1 << 24), 1;
    if (mode == 6) return set_control(control() | 1 << 26), 1;
#endif
#ifdef __GLIBC__
    feclearexcept(FE_ALL_EXCEPT);
    if (mode == 5) return feenableexcept(FE_INVALID | FE_OVERFLOW | FE_DIVBYZERO) != -1;
#endif
    return 0;
}

void reset(void) {
    fesetenv(FE_DFL_ENV);
#ifdef __aarch64__
    set_control(0);
#endif
}

/* Differs from mode to mode. The flags of past exceptions are left out. */
int fingerprint(void) {
#ifdef __x86_64__
    return (_mm_getcsr() & ~0x3F) + (fegetround() << 16);
#elif defined(__aarch64__)
    return control();
#else
    return fegetround();
#endif
}
"""

# Code that makes the process after it behave as an installation without a compiler.
WITHOUT_C = """
import importlib.machinery, sys

class NoExtensions:
    def find_spec(name, path, target=None):
        spec = name.startswith("rsmatmul.") and importlib.machinery.PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, importlib.machinery.ExtensionFileLoader):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoExtensions)
"""


def compile_library(path, source, *flags):
    """Compile a shared library, or skip the test if there is no compiler."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    command = ["cc", "-shared", "-fPIC", "-o", path, *flags, "-x", "c", "-", "-lm"]
    subprocess.run(command, input=source, text=True, check=True)
    return str(path)


@contextmanager
def floating_mode(library_path, mode):
    """Set a mode, and give a function that says whether the calling thread is in it."""
    library = ctypes.CDLL(library_path)
    try:
        if not library.set_mode(_ALL_MODES.index(mode)):
            pytest.skip(f"cannot set {mode} here")
        fingerprint = library.fingerprint()
        yield lambda: library.fingerprint() == fingerprint
    finally:
        library.reset()


def python(code, *arguments, **keywords):
    """Run code, which may import the tests' modules, in a process of its own. Return its output."""
    done = run(sys.executable, "-c", "import sys\n" + code, *arguments, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Interrupt(BaseException):
    """A signal handler raises this exception."""


def interrupted_at_every_moment(function, step=1):
    """Call `function` again and again, with an Interrupt one moment later each time, and yield after each.

    The moments are where Python would run a signal handler: at the start of a function, and after a call of C.
    The exception is kept during the yield, so nothing that waits for it to be freed has happened yet.
    """
    hook = sys.unraisablehook
    for moment in itertools.count(0, step):
        moments = itertools.count()

        def interrupt(frame, event, argument, moment=moment, moments=moments):
            if event in ("call", "c_return") and next(moments) == moment:
                raise Interrupt

        try:
            try:
                sys.unraisablehook = bool  # see below
                sys.setprofile(interrupt)
                function()
            finally:
                sys.setprofile(None)
                sys.unraisablehook = hook
        except Interrupt as error:
            yield error
        else:
            if next(moments) <= moment:  # otherwise it landed in a destructor, and Python dropped it
                return
