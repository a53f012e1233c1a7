import argparse
import platform
from importlib.util import find_spec

import numpy as np

from .. import __version__
from ..field.kernels import dispatch
from ..runtime import blas_threads, installation, memory, threads
from . import value_types
from .launch import find_mpiexec

_EXTRAS = {"cuda": "cupy", "mpi": "mpi4py", "dask": "distributed", "galois": "galois", "plot": "matplotlib"}
_EXTRAS |= {"remote": "grpc_health", "sparse": "scipy", "torch": "torch", "zarr": "zarr"}


def add_commands(commands: value_types.Commands) -> None:
    commands.add_parser("info", help="show the kernel, GPUs, threads, memory and extras in use").set_defaults(run=_run)


def _gpus() -> str:
    from ..field.kernels.cuda.card import Card, card_count  # Every other command would load it for nothing.

    try:
        cards = [Card(index) for index in range(card_count())]
    except (ImportError, OSError) as error:
        return f"none: {error}" if find_spec("cupy") else "not looked for, without the extra 'cuda'"
    return f"\n{'':10}".join(f"{card}{', which is too old' * card.is_too_old}" for card in cards)


def _run(options: argparse.Namespace) -> None:
    infos = [library.info() for library in blas_threads.libraries()]
    described = [f"{x['internal_api']} {x['version']} ({x.get('architecture', 'kernel unknown')})" for x in infos]
    is_built = find_spec("rsmatmul.field.kernels._native")
    built = "built" if is_built else "not built, for want of a compiler at installation"
    facts = {
        "rsmatmul": f"{__version__} on Python {platform.python_version()}, NumPy {np.__version__}",
        "kernel": dispatch.current().name,
        "available": f"{', '.join(dispatch.available())} (force one with {dispatch.VARIABLE})",
        "C code": installation.build_failure() or built,
        "BLAS": ", ".join(described) or "unknown",
        "threads": threads.budget(),
        "GPUs": _gpus(),
        "memory": f"{memory.usable_memory() // 10**6:,} MB, of which {memory.free_memory() // 10**6:,} MB are free",
        "extras": ", ".join(f"{extra} {'yes' if find_spec(module) else 'no'}" for extra, module in _EXTRAS.items()),
        "mpiexec": find_mpiexec() or "not found",
    }
    print("\n".join(f"{name:<10}{fact}" for name, fact in facts.items()))
