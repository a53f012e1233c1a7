"""Correct results entry by entry, for when many are wrong but few of them in any one entry.

Each entry is then a Reed-Solomon word within the decoding radius. The corrected results are not
trusted for that: they must pass verification like any other.
"""

from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from ..field.kernels import dispatch
from ..field.lanes import Lanes
from ..reedsolomon.locate import correct_each
from .job import Job
from .schemes.base import Group

# `is_hopeless` recomputes this many rows of the results.
_SAMPLED_ROWS = 8

_Row: TypeAlias = tuple[int, int]  # A row is named by its lane and its index there.


def correct(
    job: Job, group: Group, results: Mapping[int, Array], decoder: str, keep_going: Callable[[], bool]
) -> dict[int, Array] | None:
    """Return a group's results with every entry decoded by itself, or None if some entry cannot be."""
    corrected_results = {share: results[share] for share in group.members if share in results}
    for field, lanes, words in job.by_prime(group.results_by_position(results)):
        if (corrected := correct_each(job.scheme.points(field), group.k, words, decoder, keep_going)) is None:
            return None
        for position, values in corrected.items():
            share = group.members[position]
            if corrected_results[share] is results[share]:
                corrected_results[share] = results[share].copy()
            job.by_lane(corrected_results[share])[lanes] = values
    return corrected_results


class ErrorPattern:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._suspect_rows: dict[int, Array] = {}
        self._errors: dict[tuple[int, _Row], Array] = {}  # The keys are a share and a row.

    def is_hopeless(self, wrong: Mapping[int, Array], members: Collection[int], radius: int) -> bool:
        """Tell whether some entry is seen to be wrong in more than `radius` of the members' results.

        The master recomputes the few rows that are wrong in the most results. That spares a job the
        wait for workers whose answers could not save it.
        """
        # Recomputing takes a whole share, which none of several masters has, and for which strips leave no room.
        if self._job.placement is not None or self._job.encoders[0].strip_count > 1:
            return False
        suspects = {share: self._job.by_lane(x) for share, x in wrong.items() if share in members}
        if len(suspects) <= radius:
            return False
        counts = np.sum([self._rows_of(share, result) for share, result in suspects.items()], axis=0)
        likeliest = np.argsort(-counts, axis=None, kind="stable")[:_SAMPLED_ROWS]
        candidates = [divmod(index, counts.shape[1]) for index in likeliest.tolist()]
        rows = [row for row in candidates if counts[row] > radius]
        errors = [self._errors_of(share, result, rows) for share, result in suspects.items()]
        return bool(np.sum(errors, axis=0).max(initial=0) > radius)

    def _rows_of(self, share: int, result: Array) -> Array:
        if share not in self._suspect_rows:
            a, b = (encoder.share(share) for encoder in self._job.encoders)
            self._suspect_rows[share] = self._job.operation.suspect_rows(self._job.lanes, a, b, result)
        return self._suspect_rows[share]

    def _errors_of(self, share: int, result: Array, rows: list[_Row]) -> list[Array]:
        job = self._job
        unseen = [row for row in rows if (share, row) not in self._errors and self._suspect_rows[share][row]]
        if unseen:
            a, b = (encoder.share(share) for encoder in job.encoders)
            for row in unseen:
                own, true = Lanes([job.lanes.moduli[row[0]]]), np.empty((1, 1, result.shape[2]), job.lanes.dtype)
                job.operation.multiply(dispatch.current(), own, a[row][None, None], b[row[0]][None], true)
                self._errors[share, row] = true[0, 0] != result[row]
        nowhere = np.zeros(result.shape[2], bool)
        return [self._errors.get((share, row), nowhere) for row in rows]
