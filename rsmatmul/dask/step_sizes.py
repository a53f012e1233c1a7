import math
from typing import Any

import numpy as np

from ..arrays import Shape
from ..codes.encoding import SIDES
from ..display.words import rounded_size
from ..engine.memory_model import SURVEYED_LINE_BYTES, MemoryModel, least, most, survey_window_shape
from ..engine.regions import Sizes
from ..engine.tiling import best_tiling
from ..numbers.embedding import Embedding
from ..operands import digest
from ..runtime import threads
from .call import ClusterCall
from .worker_steps import terms_at_once

#: For each job of a tile, a worker holds at most this many results of the tiles behind the oldest.
RESULTS_HELD = 1
# Without memory=, a step takes this fraction of the smallest limit that Dask has set for a worker, up to these bytes.
_DEFAULT_FRACTION, _DEFAULT_BYTES = 0.5, 2 << 30
# Surveying a window takes this many bytes, which is enough to outweigh what Dask adds to a step.
_SURVEY_BYTES = 128 << 20
# A job with fewer multiply-adds of bytes, and fewer bytes of windows, is not split to keep more workers busy.
_SMALL_PRODUCT, _SMALL_WINDOWS = 1 << 35, 1 << 27


class _WorkerMemory(MemoryModel):
    def __init__(self, call: ClusterCall, embedding: Embedding) -> None:
        super().__init__(call.problem, embedding)
        self._call = call
        own_shares = -(-call.problem.scheme.min_results // max(len(call.pool.members), 1))
        self._results_for_each_job = RESULTS_HELD + own_shares

    def peak_array_bytes(self, job: Sizes, terms_are_cut: Any) -> Any:
        problem, size = self.problem, self.job_bytes(job)
        windows, converting = [], []
        for spec, entries, residues in zip(problem.specs, size.window_entries, size.residues, strict=True):
            windows.append(entries * (spec.dtype.itemsize + problem.kind.factor_bytes(spec.side, True)))
            # A batch of the terms is converted at one time, and its share is made.
            term_bytes = residues / job.terms
            batch = residues if problem.scheme.inner > 1 else least(terms_at_once(term_bytes) * term_bytes, residues)
            converting.append(windows[-1] + 2 * batch)
        multiplying = most(most(*converting), size.result) + sum(size.share)

        decoding = (problem.scheme.min_results + 1) * size.result + size.product
        finishing = decoding + most(terms_are_cut * size.product, size.values)
        if self.embedding.uses_leading_bits:
            finishing = most(finishing, size.values + sum(windows))

        jobs_of_a_tile = np.ceil(max(len(problem.terms), 1) / job.terms)
        waiting = self._results_for_each_job * jobs_of_a_tile * size.result
        lines = SURVEYED_LINE_BYTES * job.stack * (job.rows + job.columns)
        return most(multiplying, finishing) + size.check + lines + waiting

    def peak_scratch_bytes(self, job: Sizes) -> int:
        kernels, conversion, digests = self.scratch_bytes(job)
        digests = max(digests, digest.scratch_bytes(job.stack * job.rows, job.columns))
        # With leading bits, finishing a tile depends on the persisted chunks of all its jobs.
        read_at_once = job._replace(terms=len(self.problem.terms)) if self.embedding.uses_leading_bits else job
        reading = sum(map(self._call.reading_bytes, SIDES, self.problem.window_shapes(read_at_once)))
        return kernels + conversion + digests + reading


class StepSizing:
    def __init__(self, call: ClusterCall) -> None:
        self._call, members = call, call.pool.members.values()
        limits = [int(member.memory_limit * _DEFAULT_FRACTION) for member in members if member.memory_limit]
        self._budget: int = call.options.memory or min([*limits, _DEFAULT_BYTES])
        self._threads = max(member.threads for member in members)

    def _budget_for(self, smallest: int, what: str) -> int:
        """Return the budget for steps of which the smallest takes so many bytes. The default gives way to those."""
        if (memory := self._call.options.memory) is None:
            return max(self._budget, 2 * smallest)
        if smallest > memory:
            cause = f"{what} takes {rounded_size(smallest)}, but memory= leaves {rounded_size(memory)}"
            raise MemoryError(f"{cause}; raise memory=, or make the chunks smaller")
        return self._budget

    def survey_window(self, side: int) -> Shape:
        """Return the (matrices, lines, terms) of the windows in which an operand is surveyed."""
        call, spec = self._call, self._call.problem.specs[side]

        def reading_bytes(shape: Shape) -> int:
            return call.reading_bytes(side, shape) + digest.scratch_bytes(*shape[1:])

        def fits(size: int, shape: Shape) -> bool:
            is_one_chunk = all(length <= chunk for length, chunk in zip(shape, (1, *spec.chunks), strict=True))
            return (size <= _SURVEY_BYTES or is_one_chunk) and size + reading_bytes(shape) <= budget

        budget = self._budget_for(reading_bytes((1, 1, 1)), f"reading a chunk of {spec.name}")
        return survey_window_shape(call.problem, side, call.problem.window_shapes(call.whole)[side], fits)

    def job_sizes(self, embedding: Embedding) -> Sizes:
        """Return the sizes of the fastest jobs that fit, or smaller ones if those would leave workers idle."""
        whole, model = self._call.whole, _WorkerMemory(self._call, embedding)
        (rows, a_terms), (columns, b_terms) = (spec.chunks for spec in self._call.problem.specs)
        chunks = Sizes(1, rows, max(a_terms, b_terms), columns)
        with threads.limited(self._threads):
            # Each split of the terms adds a result to keep, so the smallest job is not that of one term.
            depths = {max(whole.terms >> halvings, 1) for halvings in range(whole.terms.bit_length() + 1)}
            smallest = min((Sizes(1, 1, depth, 1) for depth in depths), key=lambda job: model.peak_bytes(job, whole))
            self._budget = self._budget_for(model.peak_bytes(smallest, whole), "the smallest tile of this product")
            sizes = best_tiling(model, whole, self._budget, chunks) or smallest
        while (smaller := self._halved(sizes, chunks, model.entry_bytes)) and self.fits(embedding, smaller):
            sizes = smaller
        return sizes

    def fits(self, embedding: Embedding, job: Sizes) -> bool:
        with threads.limited(self._threads):
            return _WorkerMemory(self._call, embedding).peak_bytes(job, self._call.whole) <= self._budget

    def _halved(self, job: Sizes, chunks: Sizes, entry_bytes: int) -> Sizes | None:
        """Halve a job's longest side, if there are workers for twice the tasks and the job is worth that."""
        call, whole = self._call, self._call.whole
        jobs = math.prod(-(-max(length, 1) // size) for length, size in zip(whole, job, strict=True))
        jobs *= len(call.problem.whole.stack) // whole.stack
        if 2 * jobs * max(call.problem.scheme.min_results, 2) > len(call.pool.members):
            return None
        window_bytes = job.stack * (job.rows + job.columns) * job.terms * entry_bytes
        if window_bytes < _SMALL_WINDOWS and math.prod(job) * entry_bytes < _SMALL_PRODUCT:
            return None
        axis = "stack" if job.stack > 1 else max(("rows", "columns", "terms"), key=lambda name: getattr(job, name))
        half, chunk = -(-getattr(job, axis) // 2), getattr(chunks, axis)
        return job._replace(**{axis: -(-half // chunk) * chunk if half >= chunk else half})
