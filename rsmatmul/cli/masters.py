"""With `multiply --masters`, each master reads its own rows of the files, and writes its own rows of one draft.

Master 0 makes the draft, puts it in the output's place, and reports for all.
"""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from ..api.clusters import MPICluster, transport_for
from ..arrays import as_slice, consecutive
from ..display.words import printable
from ..errors import DecodingError
from ..master.entry import in_session
from ..master.group.parts import even_sizes
from ..master.group.roles import GroupMaster
from ..master.setup import Master
from ..operands import views
from ..operands.operand import Operand
from .computing import call, read_pair, result_form, show_report
from .files.npy_file import NpyFile, open_npy
from .files.numpy_formats import NPY_MAGIC
from .files.writing import format_of, replacing_zarr
from .files.zarr_format import fill_zarr
from .outputs import draft_file, naming_a_full_disk, publish

T = TypeVar("T")

_REPORTED = (ValueError, TypeError, OverflowError, ImportError, MemoryError, OSError, DecodingError, RuntimeError)


def check_files_of_masters(options: argparse.Namespace) -> None:
    """Only these formats can be read and written in rows."""
    for path in (options.a, options.b):
        if not os.path.isdir(path):
            with open(path, "rb") as file:
                if file.read(len(NPY_MAGIC)) != NPY_MAGIC:
                    raise ValueError(f"with --masters, each reads its own rows, so {path} must be .npy or Zarr")
    if format_of(options.output) not in (".npy", ".zarr"):
        raise ValueError("with --masters, each writes its own rows, so -o must name a .npy file or a .zarr array")


def compute_on_masters(options: argparse.Namespace, cluster: MPICluster, check_paths: Callable[[], None]) -> None:
    """Compute the product, as every master must. An error on one is raised on all, so only one reports it."""
    master = _Master(options, cluster)
    try:
        master.first(check_paths)
        master.compute()
    except _REPORTED as error:
        first_is_lost = re.match(r"(on master \d+: )?master 0 ", str(error))
        if master.rank != (1 if first_is_lost else 0):
            return
        if isinstance(error, RuntimeError):  # A master is lost.
            raise SystemExit(f"rsmatmul: {printable(str(error))}") from None
        raise


class _Master:
    def __init__(self, options: argparse.Namespace, cluster: MPICluster) -> None:
        self._options, self._cluster = options, cluster
        self.rank: int = cluster.masters.rank

    def each(self, step: Callable[[], T]) -> list[T]:
        """Run a step on every master, and return all outcomes. Unlike a barrier, this notices a dead master."""

        def work(master: Master) -> list[T]:
            assert isinstance(master, GroupMaster)
            group = master.group
            try:
                outcome = [step()]
            except Exception:
                group.allgather([])
                raise
            outcomes = group.allgather(outcome)
            if not all(outcomes):
                group.allgather(None)  # This raises what the master that failed has raised.
            return [value for (value,) in outcomes]

        return in_session(transport_for(self._cluster), work)

    def first(self, step: Callable[[], T]) -> T:
        return cast(T, self.each(lambda: step() if self.rank == 0 else None)[0])

    def compute(self) -> None:
        options, operands = self._options, list[Operand]()

        def open_files() -> tuple[tuple[int, ...], np.dtype[Any]]:
            operands.extend(read_pair(options))
            if operands[0].ndim != 2 or operands[1].ndim > 2:
                raise ValueError("with --masters, A must be one matrix, and B one matrix or a vector")
            return result_form(options, *operands)

        shape, dtype = self.each(open_files)[0]
        rows = self._own(shape[0])
        a, b = self._part(operands[0], options.transpose_a), self._part(operands[1], options.transpose_b)
        with naming_a_full_disk(options.output), ExitStack() as drafts:
            new_draft = draft_file(options.output, shape, dtype, options.checkpoint, options.masters)
            draft = self.first(lambda: drafts.enter_context(new_draft))
            self.each(lambda: _check_shared(draft))
            report = call(options, a, b, NpyFile(draft, rows), self._cluster, is_reporting=self.rank == 0)
            if format_of(options.output) == ".zarr":
                array = self.first(lambda: drafts.enter_context(replacing_zarr(options.output, shape, dtype)))
                self.each(lambda: fill_zarr(array, open_npy(draft), rows))
            elif self.rank == 0:
                publish(draft, options.output)
        if self.rank == 0:
            show_report(options, report)

    def _own(self, length: int) -> range:
        """Return this master's rows out of `length`, as `numpy.array_split` splits them, and as the result is split."""
        return range(length)[consecutive(even_sizes(length, self._options.masters))[self.rank]]

    def _part(self, operand: Operand, is_transposed: bool) -> Any:
        """Return this master's part of an operand. It is rows of the file, since those lie together on disk."""
        stored = views.transposed(operand) if is_transposed else operand
        window = (as_slice(self._own(stored.shape[0])), slice(None))[: stored.ndim]
        part = self._cluster.part(views.subarray(stored, window))
        return part.T if is_transposed else part


def _check_shared(draft: Path) -> None:
    if not draft.exists():
        raise ValueError(f"{draft}, which master 0 made, is not there; the output must be on a shared file system")
