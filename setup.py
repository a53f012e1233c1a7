"""Builds the native kernels. They are optional: without them the BLAS kernel serves."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "rsmatmul.field._native",
            sources=sorted(glob("rsmatmul/field/c/*.c")),
            depends=sorted(glob("rsmatmul/field/c/*.h")),
            # The exactness proofs count every rounding, so the compiler may not fuse any.
            extra_compile_args=["-O3", "-std=gnu11", "-ffp-contract=off", "-fvisibility=hidden"],
            libraries=["m"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
