"""Builds the C extensions. They are optional: without them NumPy and BLAS serve.

pip hides what a build prints. So if there is a compiler and it fails, the cause is saved in the package,
which tells the user. With RSMATMUL_REQUIRE_C=1, such a failure stops the installation instead.
"""

import os
import re
import shutil
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

FAILURE = Path("rsmatmul/runtime/build-failure.txt")  # read by installation.py beside it
HAS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
# The proofs of exactness count every rounding, so the compiler may not fuse or reorder any, whatever CFLAGS says.
# The linker gets these too: with -Ofast or -ffast-math it adds code that turns on flush-to-zero at import.
EXACT = ["-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations", "-ffp-contract=off"]


def extension(folder):
    """The folder PACKAGE/c/NAME is built as the module PACKAGE._NAME."""
    package = ".".join(folder.parent.parent.parts)
    return Extension(
        f"{package}._{folder.name}",
        sources=sorted(glob(f"{folder}/*.c")),
        depends=sorted(glob(f"{folder}/*.h") + glob(f"{folder.parent}/*.h")),
        extra_compile_args=[*EXACT, "-std=gnu11", "-fvisibility=hidden", "-g0"],
        extra_link_args=EXACT,
        libraries=["m"],
        py_limited_api=HAS_STABLE_ABI,
        optional=os.environ.get("RSMATMUL_REQUIRE_C") != "1",
    )


@contextmanager
def copy_of_error_output(lines):
    """Add to `lines` all that this process and its children write to standard error."""
    original = os.dup(2)
    with tempfile.TemporaryFile() as log:
        os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            sys.stderr.flush()
            os.dup2(original, 2)
            os.close(original)
            log.seek(0)
            text = log.read().decode(errors="replace")
            sys.stderr.write(text)
            lines += text.splitlines()


class BuildExtensions(build_ext):
    """Compiles on all cores, and records a failure."""

    def run(self):
        self.failed, output = [], []
        # setuptools builds in build_lib in any case, and then copies into the source tree if it is asked to.
        self.roots = [Path(self.build_lib), *([Path()] if self.inplace else [])]
        with copy_of_error_output(output):
            super().run()
        for root in self.roots:
            (root / FAILURE).unlink(missing_ok=True)
            if self.failed and self.has_compiler():
                (root / FAILURE).parent.mkdir(parents=True, exist_ok=True)
                (root / FAILURE).write_text(self.describe_failure(output), encoding="utf-8")

    def build_extensions(self):
        compile_in_turn = self.compiler.compile
        with ThreadPoolExecutor(os.cpu_count()) as pool:

            def compile_together(sources, **settings):
                compiling = [pool.submit(compile_in_turn, [source], **settings) for source in sources]
                return [path for each in compiling for path in each.result()]

            self.compiler.compile = compile_together
            self.parallel = len(self.extensions)
            super().build_extensions()

    def build_extension(self, extension):
        try:
            super().build_extension(extension)
        except (CCompilerError, ExecError, PlatformError):
            self.failed.append(extension.name.rpartition(".")[2])
            for root in self.roots:  # a module from an earlier build would not fit today's Python code
                (root / self.get_ext_filename(extension.name)).unlink(missing_ok=True)
            raise

    def has_compiler(self):
        command = getattr(self.compiler, "compiler_so", None)
        return bool(command and shutil.which(command[0]))

    def describe_failure(self, output):
        errors = [line for line in output if re.search(r"\berror\b", line, re.IGNORECASE)]
        cause = next(iter(errors or output), "it gave no reason")
        return f"{self.compiler.compiler_so[0]} could not build {', '.join(sorted(self.failed))}: {cause.strip():.300}"


setup(
    ext_modules=[extension(module.parent) for module in sorted(Path("rsmatmul").glob("**/c/*/module.c"))],
    cmdclass={"build_ext": BuildExtensions},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if HAS_STABLE_ABI else {},
)
