"""This module estimates the most memory that a master takes while it runs jobs of given sizes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..engine import memory_model
from ..engine.memory_model import JobBytes, MemoryModel, least, most
from ..engine.regions import Sizes
from ..numbers.embedding import Embedding
from .call import Call
from .reading import Reader

# The products that follow a `store` need room for b and the result too.
_STORING_MARGIN = 1.5
# Python's own objects take this much for a job, and for each of its shares.
_JOB_BYTES, _SHARE_BYTES = 16_000, 2_000


class MasterMemory(MemoryModel):
    """A master holds all residues, shares and results of the jobs in flight, and converts or restores beside them."""

    def __init__(
        self, call: Call, embedding: Embedding, jobs_at_once: int, batch_bytes: int, is_held: bool, only_stores: bool
    ) -> None:
        self._call = call
        super().__init__(call.problem, embedding, call.cache.lanes if call.cache else 0)
        self.jobs_at_once, self.batch_bytes, self._is_held = jobs_at_once, batch_bytes, is_held
        self._transport, workers = call.context.transport, call.problem.scheme.workers
        self._tasks = workers if only_stores else self._transport.tasks_in_memory(workers)
        self._margin = _STORING_MARGIN if only_stores else 1
        self.strip_rows = call.cache.strip_rows if call.cache else None

    def _window_entry_bytes(self, reader: Reader) -> int:
        """Return the bytes of an entry of a streamed window, as it is read and in its private copy."""
        is_in_strips = self.strip_rows is not None and reader.spec.side == 0
        if self._is_held and not is_in_strips:
            return 0
        copies = reader.copies_in_reading + (not reader.is_private) + is_in_strips
        return copies * reader.spec.dtype.itemsize + self.problem.kind.factor_bytes(reader.spec.side, True)

    def job_bytes(self, job: Sizes) -> JobBytes:
        size = super().job_bytes(job)
        if self.strip_rows is None:
            return size
        strip = super().job_bytes(job._replace(rows=least(job.rows, self.strip_rows)))
        # One strip may be converted for the check while another is converted for a worker.
        at_once = 1 + (job.rows > self.strip_rows)
        return size._replace(
            window_entries=(at_once * strip.window_entries[0], size.window_entries[1]),
            residues=(most(at_once / self.jobs_at_once, 1) * strip.residues[0], size.residues[1]),
            share=(strip.share[0], size.share[1]),
        )

    def peak_array_bytes(self, job: Sizes, terms_are_cut: Any) -> Any:
        call, scheme, size = self._call, self.problem.scheme, self.job_bytes(job)
        # A side that is neither split nor masked has its one block for every share.
        a_masks, b_masks = scheme.secrecy.mask_counts
        a_encoded = size.share[0] * (scheme.m * scheme.inner + a_masks > 1)
        b_encoded = size.share[1] * (scheme.n * scheme.inner + b_masks > 1)
        batches = sum(least(scheme.min_results * share, self.batch_bytes) for share in (a_encoded, b_encoded))
        # In a default call, the threads compute no more shares than the product needs.
        results = (scheme.min_results if call.is_default else scheme.workers) * size.result
        objects = _JOB_BYTES + _SHARE_BYTES * scheme.workers
        one_job = sum(size.residues) + batches + size.check + results + objects
        travelling = self._tasks * (sum(size.share) if self._transport.is_remote else a_encoded + b_encoded)
        # A connection copies what it carries into a message, into its own buffer, and once more to encrypt it.
        travelling += scheme.workers * least(3 * (sum(size.share) + size.result), self._transport.buffer_bytes)

        a_window = size.window_entries[0] * self._window_entry_bytes(call.readers[0])
        b_window = size.window_entries[1] * self._window_entry_bytes(call.readers[1])
        values = size.values * (1 if call.options.checkpoint is None else 2)
        # Undecided entries are computed from the windows, once the product has been freed.
        restoring = values + most(size.product, self.embedding.uses_leading_bits * (a_window + b_window))
        converting_or_restoring = most(most(a_window, b_window), restoring)
        tile_sum = terms_are_cut * size.product
        return self._margin * (self.jobs_at_once * one_job + travelling + tile_sum + converting_or_restoring)

    def peak_scratch_bytes(self, job: Sizes) -> int:
        call, is_remote = self._call, self._transport.is_remote
        kernels, conversion, digests = self.scratch_bytes(job, multiplies_shares=not is_remote)
        digests = 0 if self._is_held else digests
        # Workers that are threads may still be multiplying while this thread converts, except in a default call.
        may_overlap = not is_remote and not call.is_default
        arithmetic = kernels + conversion if may_overlap else max(kernels, conversion)
        computing = arithmetic + digests + max(reading_bytes(call, job))
        writing = digests + call.destination.writing_bytes(*self.tile_shape(job))
        # Another thread encodes for remote workers while this one converts.
        return max(computing, writing) + kernels * is_remote + self._transport.held_bytes()


def reading_bytes(call: Call, job: Sizes) -> Iterator[int]:
    """Yield the bytes that reading a job's window takes beside the window, for a and for b."""
    return map(Reader.reading_bytes, call.readers, memory_model.window_shapes(call.problem, job))
