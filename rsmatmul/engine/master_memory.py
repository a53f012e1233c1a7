from functools import partial
from typing import Any

from ..arrays import Shape
from ..numbers.embedding import Embedding
from ..runtime import threads
from .memory_model import MemoryModel, least, most
from .problem import OperandSpec, Problem
from .regions import Sizes
from .resources import Access, Resources

# The products that follow a `store` need room for b and the result too.
_STORING_MARGIN = 1.5
# Python's own objects take this much for a job, and for each of its shares.
_JOB_BYTES, _SHARE_BYTES = 16_000, 2_000


def window_entry_bytes(problem: Problem, spec: OperandSpec, access: Access, is_held: bool) -> int:
    """Return the bytes of an entry of a window while it is read, put in the order of its blocks and converted."""
    is_reordered = not all(axis.is_one_segment for axis in spec.layout)
    is_private = access.is_private or not is_held
    copies = (access.buffers is not None) + 2 * (not spec.matrices.gives_views) + is_reordered
    copies += is_private != access.is_private
    return copies * spec.dtype.itemsize + problem.kind.factor_bytes(spec.side, is_private)


def storage_bytes(problem: Problem, resources: Resources, job: Sizes) -> tuple[int, int]:
    """Return what the operands' storage takes to give a job's windows, and what `out` takes to write its tile."""
    windows = zip(problem.specs, resources.operands, problem.window_shapes(job), strict=True)
    reading = max(access.buffer_bytes(spec.stored_shape(*shape)) for spec, access, shape in windows)
    out = resources.out
    return reading, out.buffer_bytes(problem.result.window_shape(*problem.tile_shape(job))) if out else 0


class MasterMemory(MemoryModel):
    """A master holds all residues, shares and results of the jobs in flight, and converts or restores beside them.

    A stored operand has `stored_lanes` in each group, which may be more than the product needs.
    """

    def __init__(
        self, problem: Problem, embedding: Embedding, resources: Resources, stored_lanes: Shape, batch_bytes: int
    ) -> None:
        super().__init__(problem, embedding, largest_group := max(stored_lanes, default=0))
        # Strips are converted a group at a time, but a window that is not cut has all groups at once.
        self._all_groups = max(sum(stored_lanes) / max(len(embedding.moduli), largest_group), 1)
        self._resources, self._batch_bytes = resources, batch_bytes
        workers = resources.workers
        self._tasks = workers.tasks_in_memory if workers.is_remote else min(workers.tasks_in_memory, threads.budget())
        # These are the planner's choices, beside the sizes of the jobs.
        self.jobs_at_once, self.is_held = 1, False
        self.strip_rows = resources.operands[0].grid and resources.operands[0].grid.strip_rows

    def peak_array_bytes(self, job: Sizes, terms_are_cut: Any) -> Any:
        problem, resources, size = self.problem, self._resources, self.job_bytes(job)
        scheme, workers, accesses = problem.scheme, resources.workers, resources.operands
        (a_residues, b_residues), (a_share, b_share) = size.residues, size.share
        a_residues, a_share = self._all_groups * a_residues, self._all_groups * a_share
        entries = size.window_entries
        a_bytes, b_bytes = map(partial(window_entry_bytes, problem, is_held=self.is_held), problem.specs, accesses)
        if self.is_held and resources.operands[0].grid:  # Several groups of lanes are converted from one copy.
            b_bytes += problem.specs[1].dtype.itemsize
        # A held window stays to the end of its job.
        held = self.is_held * (entries[0] * a_bytes + entries[1] * b_bytes)
        a_window, b_window = (0, 0) if self.is_held else (entries[0] * a_bytes, entries[1] * b_bytes)
        if self.strip_rows:
            strip = self.job_bytes(job._replace(rows=least(job.rows, self.strip_rows)))
            # One strip may be copied and converted for the check while another is for a worker.
            at_once = 1 + (job.rows > self.strip_rows)
            a_window = at_once * strip.window_entries[0] * (a_bytes + problem.specs[0].dtype.itemsize)
            a_residues, a_share = most(at_once / self.jobs_at_once, 1) * strip.residues[0], strip.share[0]

        # A side that is neither split nor masked has its one block for every share.
        a_masks, b_masks = scheme.secrecy.mask_counts
        a_encoded = a_share * (scheme.m * scheme.inner + a_masks > 1)
        b_encoded = b_share * (scheme.n * scheme.inner + b_masks > 1)
        batches = sum(least(scheme.min_results * share, self._batch_bytes) for share in (a_encoded, b_encoded))
        batches *= not scheme.dealt_to
        results = (scheme.shares if workers.compute_spares else scheme.min_results) * size.result
        one_job = a_residues + b_residues + batches + size.check + results + _JOB_BYTES + _SHARE_BYTES * scheme.shares
        tasks = scheme.shares if resources.only_stores else self._tasks
        travelling = tasks * (a_share + b_share if workers.is_remote else a_encoded + b_encoded)
        # A connection copies what it carries into a message, into its own buffer, and once more to encrypt it.
        travelling += scheme.workers * least(3 * (a_share + b_share + size.result), workers.buffer_bytes)

        # Undecided entries are computed from the windows, once the product has been freed.
        rereading = self.embedding.uses_leading_bits * (a_window + b_window)
        restoring = size.values * (1 + resources.has_checkpoint) + most(size.product, rereading)
        converting_or_restoring = most(most(a_window, b_window), restoring)
        total = self.jobs_at_once * one_job + travelling + terms_are_cut * size.product + converting_or_restoring
        return held + total * (_STORING_MARGIN if resources.only_stores else 1)

    def peak_scratch_bytes(self, job: Sizes) -> int:
        workers = self._resources.workers
        kernels, conversion, digests = self.scratch_bytes(job, multiplies_shares=not workers.is_remote)
        transforms = self._tasks * self.problem.transform_bytes
        kernels *= not transforms
        digests *= not self.is_held
        # Threads with spare shares may still be multiplying while this one converts.
        may_overlap = workers.compute_spares and not workers.is_remote
        arithmetic = kernels + conversion if may_overlap else max(kernels, conversion)
        reading, writing = storage_bytes(self.problem, self._resources, job)
        # Another thread encodes for remote workers while this one converts.
        encoding = kernels * workers.is_remote
        return digests + max(arithmetic + reading, writing) + encoding + transforms + workers.held_bytes
