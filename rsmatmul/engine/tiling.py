"""Split a product into jobs that fit a memory budget.

The bound is worked out before the first job starts. Of the tilings that keep it, the one that
repeats the least work is taken: each cut of the rows handles b once more, each cut of the columns
a, and each cut of the terms decodes the result once more.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .memory_model import MemoryModel
from .regions import Sizes

# These are rough costs in nanoseconds. Only their ratios matter.
_READING = 2.0  # An entry is read and surveyed.
_CONVERTING = 0.3  # A byte of residues is made.
_HANDLING = 0.5  # A byte of residues is encoded and packed.
_DECODING = 0.8  # A byte of residues is checked and decoded.
_JOB = 1.5e6  # A job is run.


def _candidates(length: int, blocks: int, chunk: int) -> list[int]:
    """Return sizes that split a length into nearly equal pieces, of whole chunks if possible, and of whole blocks."""
    sizes, count = {max(length, 1)}, 1
    while count < length:
        count = max(count + 1, round(count * 1.25))
        size = -(-length // count)
        step = chunk if size >= chunk > 1 else blocks
        sizes.add(min(-(-size // step) * step, length))
    return sorted(sizes)


def _nanoseconds(model: MemoryModel, job: Sizes, whole: Sizes) -> Any:
    stacks, row_cuts, term_cuts, column_cuts = (np.ceil(max(x, 1) / y) for x, y in zip(whole, job, strict=True))
    a, b = whole.rows * whole.terms, whole.terms * whole.columns
    # A window is read only once for jobs that follow each other.
    a_readings = np.where(term_cuts > 1, column_cuts, 1)
    b_readings = np.where(term_cuts * column_cuts > 1, row_cuts, 1)
    entry_bytes, scheme = model.entry_bytes, model.problem.scheme
    converting = (a * a_readings + b * b_readings) * (_READING + _CONVERTING * entry_bytes)
    # Dealt shares are often blocks of one side alone, and then each worker gets all of the other.
    a_copies, b_copies = (min(blocks, scheme.dealt_to or 1) for blocks in (scheme.n, scheme.m))
    handling = (a * column_cuts * a_copies + b * row_cuts * b_copies) * _HANDLING * entry_bytes
    decoding = whole.rows * whole.columns * term_cuts * _DECODING * entry_bytes
    return whole.stack * (converting + handling + decoding) + _JOB * stacks * row_cuts * term_cuts * column_cuts


def best_tiling(
    model: MemoryModel, whole: Sizes, budget: int, chunks: Sizes, most: float = math.inf, fixed: Sizes | None = None
) -> Sizes | None:
    """Return the sizes of the fastest jobs that fit the budget, or None if none do.

    `chunks` has the storage's own sizes. A tile has at `most` so many entries. Those sizes of `fixed`
    that are not None are kept.
    """
    blocks = 1, model.problem.scheme.m, model.problem.scheme.inner, model.problem.scheme.n
    axes = zip(whole, blocks, chunks, fixed or (None,) * 4, strict=True)
    choices = [_candidates(length, parts, chunk) if size is None else [size] for length, parts, chunk, size in axes]
    best, least_time = None, math.inf
    for group in _groups_of_candidates(*choices):
        jobs = Sizes(*group)
        times = _nanoseconds(model, jobs, whole)
        if times.min() >= least_time:
            continue
        array_bytes = model.peak_array_bytes(jobs, jobs.terms < whole.terms)
        may_fit = (array_bytes <= budget) & (jobs.stack * jobs.rows * jobs.columns <= most)
        times = np.where(may_fit, times, math.inf)
        for index in np.argsort(times, kind="stable"):
            if times[index] >= least_time:
                break
            job = Sizes(*map(int, group[:, index]))
            if array_bytes[index] + model.peak_scratch_bytes(job) <= budget:
                best, least_time = job, times[index]
    return best


def _groups_of_candidates(stacks: list[int], rows: list[int], terms: list[int], columns: list[int]) -> Iterator[Any]:
    """Yield arrays with a column for each candidate job, a few at a time, to keep the search itself small.

    Large jobs come first. They are the likeliest to be fast, and once one fits, most others need no closer look.
    """
    # Matrices of a stack go together only if they are whole.
    yield np.array([(count, rows[-1], terms[-1], columns[-1]) for count in stacks], float).T
    for height in reversed(rows):
        yield np.array(np.meshgrid([1], [height], terms, columns, indexing="ij"), float).reshape(4, -1)
