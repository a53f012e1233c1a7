"""Scattered corruption: many results are wrong, but few of them in any one entry.

Each entry is then a Reed-Solomon word within the decoding radius. The corrected results are not
trusted for that: they must pass verification like any other.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

import numpy as np

from ..field.elementwise import Array
from ..field.field import Field
from ..field.lanes import Lanes
from ..reedsolomon.locate import correct_each
from .job import Job
from .schemes.base import Group

# Rows of the results that `is_hopeless` recomputes.
_SAMPLED_ROWS = 8


def repair(
    job: Job, group: Group, results: Mapping[int, Array], decoder: str, keep_going: Callable[[], bool]
) -> dict[int, Array] | None:
    """The group's results with every entry decoded by itself, or None if one cannot be."""
    repaired = {share: results[share] for share in group.members if share in results}
    for index, field in enumerate(job.lanes.fields):
        words = {position: job.by_lane(result)[index] for position, result in group.among(results).items()}
        corrected = correct_each(job.scheme.points(field), group.k, words, decoder, keep_going)
        if corrected is None:
            return None
        for position, values in corrected.items():
            share = group.members[position]
            if repaired[share] is results[share]:
                repaired[share] = results[share].copy()
            job.by_lane(repaired[share])[index] = values
    return repaired


class Damage:
    """Where wrong results are wrong, as far as the master has looked. It looks at nothing twice."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._suspect_rows: dict[tuple[int, int], Array] = {}  # by (lane, share)
        self._misses: dict[tuple[int, int], dict[int, Array]] = defaultdict(dict)  # then by row

    def is_hopeless(self, wrong: Mapping[int, Array], members: Collection[int], radius: int) -> bool:
        """Whether some entry is seen to be wrong in more than `radius` of the members' results.

        The master recomputes the few rows that are wrong in the most results. That spares a job the
        wait for workers whose answers could not save it.
        """
        if self._job.place is not None:  # among several masters, none has a whole share to recompute from
            return False
        suspects = {share: self._job.by_lane(x) for share, x in wrong.items() if share in members}
        for lane in range(len(self._job.lanes)) if len(suspects) > radius else ():
            votes = np.sum([self._rows_of(lane, share, x[lane]) for share, x in suspects.items()], axis=0)
            rows = [row for row in np.argsort(-votes, kind="stable")[:_SAMPLED_ROWS].tolist() if votes[row] > radius]
            misses = [self._misses_of(lane, share, x[lane], rows) for share, x in suspects.items()]
            if rows and np.sum(misses, axis=0).max() > radius:
                return True
        return False

    def _shares(self, lane: int, share: int) -> tuple[Field, Array, Array]:
        job = self._job
        left, right = (encoder.share(share)[lane] for encoder in job.encoders)
        return Field(job.lanes.moduli[lane]), left, right

    def _rows_of(self, lane: int, share: int, result: Array) -> Array:
        if (lane, share) not in self._suspect_rows:
            self._suspect_rows[lane, share] = self._job.operation.suspect_rows(*self._shares(lane, share), result)
        return self._suspect_rows[lane, share]

    def _misses_of(self, lane: int, share: int, result: Array, rows: list[int]) -> list[Array]:
        known = self._misses[lane, share]
        if new := [row for row in rows if row not in known and self._suspect_rows[lane, share][row]]:
            field, a, b = self._shares(lane, share)
            (true,) = self._job.operation.multiply(Lanes([field.p]), a[None, new], b[None])
            known.update(zip(new, true != result[new], strict=True))
        return [known.get(row, np.zeros(result.shape[1], bool)) for row in rows]
