"""Builds the C extensions. They are optional: without them NumPy and BLAS serve."""

from glob import glob
from pathlib import Path

from setuptools import Extension, setup


def extension(folder):
    """The folder PACKAGE/c/NAME is built as the module PACKAGE._NAME."""
    package = ".".join(folder.parent.parent.parts)
    return Extension(
        f"{package}._{folder.name}",
        sources=sorted(glob(f"{folder}/*.c")),
        depends=sorted(glob(f"{folder}/*.h") + glob(f"{folder.parent}/*.h")),
        # The exactness proofs count every rounding, so the compiler may not fuse any.
        extra_compile_args=["-O3", "-std=gnu11", "-ffp-contract=off", "-fvisibility=hidden"],
        libraries=["m"],
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[extension(module.parent) for module in sorted(Path("rsmatmul").glob("**/c/*/module.c"))],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
