"""How large the steps may be, within each worker's budget."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import largest_shape
from ..codes.matrix_product import rounds
from ..engine.tiling import Footprint, Reach, Sizes, best_tiling
from ..field.lanes import Lanes
from ..master.budget import in_words
from ..numbers.embedding import Embedding
from ..operands import digest
from ..runtime import threads
from .setting import Setting
from .steps import slab_terms

# Without memory=, a step takes this part of the smallest limit that Dask has set for a worker, and at most so much.
_DEFAULT_PART, _DEFAULT_BYTES = 0.5, 2 << 30
# The bytes of a window that is surveyed: enough to outweigh what Dask adds to a step.
_SURVEY_BYTES = 64 << 20
# A line's survey and digest, and their copies.
_LINE_BYTES = 160
# Multiply-adds of bytes, and bytes of windows. A job with less of both is not cut to keep more workers busy.
_SMALL_PRODUCT, _SMALL_WINDOWS = 1 << 35, 1 << 27


@dataclass(frozen=True)
class _WorkerFootprint(Footprint):
    """What a worker allocates: for one step, and for the results that wait with it to be decoded."""

    terms: int = 0  # of the whole product

    def arrays(self, job: Sizes, terms_are_cut: Any) -> Any:
        scheme, entry_bytes = self.scheme, job.stack * self.entry_bytes
        height, width = np.ceil(job.rows / scheme.m), np.ceil(job.columns / scheme.n)
        depth = np.ceil(job.terms / scheme.inner)
        rows, terms, columns = scheme.m * height, scheme.inner * depth, scheme.n * width
        result = entry_bytes * height * width
        results = result * np.ceil(max(self.terms, 1) / job.terms)  # one from each job of a tile

        def window(side: int, lines: Any) -> Any:
            """As it was read; and a slab of its residues, with that slab's share."""
            slab = terms if scheme.inner > 1 else np.minimum(slab_terms(entry_bytes * lines), terms)
            return lines * (job.stack * self.window_bytes[side] * terms + 2 * entry_bytes * slab)

        a_window, b_window = window(0, rows), window(1, columns)
        shares = entry_bytes * (height + width) * depth
        sketched_rows = scheme.m * np.minimum(height, self.rounds)
        sketched_columns = scheme.n * np.minimum(width, self.rounds)
        sketches = 2 * entry_bytes * (sketched_rows + sketched_columns) * terms
        pairs = 3 * entry_bytes * scheme.inner**2 * sketched_rows * sketched_columns
        multiplying = np.maximum(np.maximum(a_window, b_window), result + pairs) + shares + sketches

        canvas = entry_bytes * rows * columns
        values = self.value_bytes * job.stack * rows * columns
        finishing = (scheme.fewest + 1) * result + canvas + np.maximum(terms_are_cut * canvas, values)

        lines = _LINE_BYTES * job.stack * (rows + columns) + 4 * entry_bytes * self.rounds * (height + width)
        return np.maximum(multiplying, finishing) + lines + self.jobs_at_once * results


class Sizing:
    """The decisions of one call that depend on the budget."""

    #: For each job of a tile, a worker holds at most so many results of the tiles behind the oldest.
    RESULTS_HELD = 1

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        members = setting.crew.members.values()
        limits = [int(member.memory_limit * _DEFAULT_PART) for member in members if member.memory_limit]
        self._room: int = setting.options.memory or min([*limits, _DEFAULT_BYTES])
        self._threads = max(member.threads for member in members)

    def _window_bytes(self, side: int) -> int:
        setting = self._setting
        return setting.inputs[side].operand.dtype.itemsize + setting.kind.taking_bytes(side, True)

    def _room_for(self, smallest: int, what: str) -> int:
        """The default budget gives way to chunks that are too large for it."""
        memory = self._setting.options.memory
        if memory is None:
            return max(self._room, 2 * smallest)
        if smallest > memory:
            raise MemoryError(
                f"{what} takes {in_words(smallest)}, but memory= leaves {in_words(memory)}; "
                "raise memory=, or make the chunks smaller"
            )
        return self._room

    def survey_window(self, side: int) -> tuple[int, ...]:
        """The matrices, lines and terms of a window that is surveyed."""
        setting, whole = self._setting, self._setting.whole

        def own_bytes(shape: tuple[int, ...]) -> int:
            stack, lines, terms = shape
            return stack * lines * (terms * self._window_bytes(side) + _LINE_BYTES)

        def all_bytes(shape: tuple[int, ...]) -> int:
            return 2 * own_bytes(shape) + setting.reading_bytes(side, *shape) + digest.scratch_bytes(*shape[1:])

        chunks = 1, *setting.chunks(side)
        room = self._room_for(all_bytes((1, 1, 1)), f"reading a chunk of {'ab'[side]}")
        enough = max(_SURVEY_BYTES, own_bytes(chunks))
        shape = whole.stack, whole.columns if side else whole.rows, whole.terms
        found = largest_shape(shape, chunks, lambda some: own_bytes(some) <= enough and all_bytes(some) <= room)
        return found or (1, 1, 1)

    def job_sizes(self, embedding: Embedding) -> Sizes:
        """The fastest that fit, and smaller ones if those would leave workers idle."""
        setting, whole = self._setting, self._setting.whole
        footprint = _WorkerFootprint(
            setting.scheme,
            entry_bytes=len(embedding.moduli) * Lanes(embedding.primes).dtype.itemsize,
            rounds=rounds(min(embedding.primes)),
            jobs_at_once=self.RESULTS_HELD + self._own_shares(),
            tasks_at_once=1,
            batch_bytes=0,
            window_bytes=(self._window_bytes(0), self._window_bytes(1)),
            value_bytes=embedding.value_bytes + embedding.restoring_bytes,
            reach=Reach(),
            scratch=lambda job: self._scratch(embedding, job),
            terms=whole.terms,
        )
        (rows, a_terms), (columns, b_terms) = setting.chunks(0), setting.chunks(1)
        chunks = Sizes(1, rows, max(a_terms, b_terms), columns)
        with threads.limited(self._threads):
            # Each cut of the terms adds a result to keep, so the smallest job is not that of one term.
            depths = {max(whole.terms >> halvings, 1) for halvings in range(whole.terms.bit_length() + 1)}
            smallest = min((Sizes(1, 1, depth, 1) for depth in depths), key=lambda job: footprint.bytes(job, whole))
            room = self._room_for(footprint.bytes(smallest, whole), "the smallest tile of this product")
            sizes = best_tiling(footprint, whole, room, chunks) or smallest
            while (smaller := self._halved(sizes, chunks, footprint)) and footprint.bytes(smaller, whole) <= room:
                sizes = smaller
        return sizes

    def _own_shares(self) -> int:
        """How many shares of one job fall to a worker."""
        return -(-self._setting.scheme.fewest // max(len(self._setting.crew.members), 1))

    def _halved(self, job: Sizes, chunks: Sizes, footprint: Footprint) -> Sizes | None:
        """With its longest side cut in two, if there are workers for twice the tasks and the job is worth it."""
        setting, whole = self._setting, self._setting.whole
        jobs = math.prod(-(-max(length, 1) // size) for length, size in zip(whole, job, strict=True))
        jobs *= setting.shapes.stack // whole.stack
        if 2 * jobs * max(setting.scheme.fewest, 2) > len(setting.crew.members):
            return None
        windows = job.stack * (job.rows + job.columns) * job.terms * footprint.entry_bytes
        if windows < _SMALL_WINDOWS and math.prod(job) * footprint.entry_bytes < _SMALL_PRODUCT:
            return None
        axis = "stack" if job.stack > 1 else max(("rows", "columns", "terms"), key=lambda name: getattr(job, name))
        half, chunk = -(-getattr(job, axis) // 2), getattr(chunks, axis)
        return job._replace(**{axis: -(-half // chunk) * chunk if half >= chunk else half})

    def _scratch(self, embedding: Embedding, job: Sizes) -> int:
        scheme, longest = self._setting.scheme, max(job.rows, job.columns)
        lanes = Lanes(embedding.moduli * job.stack)
        kernels = lanes.scratch_bytes(job.rows, max(longest, job.terms), job.columns, 2 * scheme.fewest)
        converting = embedding.scratch_bytes(job.stack * max(longest * job.terms, job.rows * job.columns))
        digests = digest.scratch_bytes(job.stack * longest, max(job.terms, job.columns))
        lines = job.rows, job.columns
        reading = sum(self._setting.reading_bytes(side, job.stack, lines[side], job.terms) for side in (0, 1))
        return kernels + converting + digests + reading
