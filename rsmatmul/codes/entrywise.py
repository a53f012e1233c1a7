"""Scattered corruption: many results are wrong, but few of them in any one entry.

Each entry is then a Reed-Solomon word within the decoding radius. The corrected results are not
trusted for that: they must pass verification like any other.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

import numpy as np

from ..field.elementwise import Array
from ..field.lanes import Lanes
from ..reedsolomon.locate import correct_each
from .job import Job
from .schemes.base import Group

# Rows of the results that `is_hopeless` recomputes.
_SAMPLED_ROWS = 8

_Row: TypeAlias = tuple[int, int]  # the lane, and the row in it


def correct(
    job: Job, group: Group, results: Mapping[int, Array], decoder: str, keep_going: Callable[[], bool]
) -> dict[int, Array] | None:
    """The group's results with every entry decoded by itself, or None if one cannot be."""
    mended = {share: results[share] for share in group.members if share in results}
    for field, lanes, words in job.by_prime(group.among(results)):
        corrected = correct_each(job.scheme.points(field), group.k, words, decoder, keep_going)
        if corrected is None:
            return None
        for position, values in corrected.items():
            share = group.members[position]
            if mended[share] is results[share]:
                mended[share] = results[share].copy()
            job.by_lane(mended[share])[lanes] = values
    return mended


class Damage:
    """Where wrong results are wrong, as far as the master has looked. It looks at nothing twice."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._suspect_rows: dict[int, Array] = {}  # by share
        self._misses: dict[tuple[int, _Row], Array] = {}  # by share and row

    def is_hopeless(self, wrong: Mapping[int, Array], members: Collection[int], radius: int) -> bool:
        """Whether some entry is seen to be wrong in more than `radius` of the members' results.

        The master recomputes the few rows that are wrong in the most results. That spares a job the
        wait for workers whose answers could not save it.
        """
        if self._job.place is not None:  # among several masters, none has a whole share to recompute from
            return False
        suspects = {share: self._job.by_lane(x) for share, x in wrong.items() if share in members}
        if len(suspects) <= radius:
            return False
        votes = np.sum([self._rows_of(share, result) for share, result in suspects.items()], axis=0)
        likeliest = np.argsort(-votes, axis=None, kind="stable")[:_SAMPLED_ROWS]
        candidates = [divmod(index, votes.shape[1]) for index in likeliest.tolist()]
        rows = [row for row in candidates if votes[row] > radius]
        if not rows:
            return False
        misses = [self._misses_of(share, result, rows) for share, result in suspects.items()]
        return bool(np.sum(misses, axis=0).max() > radius)

    def _rows_of(self, share: int, result: Array) -> Array:
        job = self._job
        if share not in self._suspect_rows:
            a, b = (encoder.share(share) for encoder in job.encoders)
            self._suspect_rows[share] = job.operation.suspect_rows(job.lanes, a, b, result)
        return self._suspect_rows[share]

    def _misses_of(self, share: int, result: Array, rows: list[_Row]) -> list[Array]:
        """For each of the rows, a mask of the entries in which the result is wrong."""
        job = self._job
        unseen = [row for row in rows if (share, row) not in self._misses and self._suspect_rows[share][row]]
        if unseen:
            a, b = (encoder.share(share) for encoder in job.encoders)
            for row in unseen:
                lane, _ = row
                true = job.operation.multiply(Lanes([job.lanes.moduli[lane]]), a[row][None, None], b[lane][None])
                self._misses[share, row] = true[0, 0] != result[row]
        nowhere = np.zeros(result.shape[2], bool)
        return [self._misses.get((share, row), nowhere) for row in rows]
