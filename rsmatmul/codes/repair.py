"""Scattered corruption: many results are wrong, but few of them in any one entry.

Each entry is then a Reed-Solomon word within the decoding radius. The corrected results are not
trusted for that: they must pass verification like any other.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np

from ..field.elementwise import Array
from ..reedsolomon.locate import correct_each
from .job import Job
from .schemes.base import Group

# Rows of the results that `is_hopeless` recomputes.
_SAMPLED_ROWS = 8


def repair(
    job: Job, group: Group, results: Mapping[int, Array], decoder: str, keep_going: Callable[[], bool]
) -> dict[int, Array] | None:
    """The group's results with every entry decoded by itself, or None if one cannot be."""
    repaired = {worker: results[worker] for worker in group.members if worker in results}
    for index, lane in enumerate(job.lanes):
        words = {position: job.by_lane(result)[index] for position, result in group.among(results).items()}
        corrected = correct_each(job.scheme.points(lane.field), group.k, words, decoder, keep_going)
        if corrected is None:
            return None
        for position, values in corrected.items():
            worker = group.members[position]
            if repaired[worker] is results[worker]:
                repaired[worker] = results[worker].copy()
            job.by_lane(repaired[worker])[index] = values
    return repaired


def is_hopeless(job: Job, wrong: Mapping[int, Array], members: Collection[int], radius: int) -> bool:
    """Whether some entry is seen to be wrong in more than `radius` of the members' results.

    The master recomputes the few rows that are wrong in the most results. That spares a job the
    wait for workers whose answers could not save it.
    """
    suspects = [worker for worker in wrong if worker in members]
    if len(suspects) <= radius:
        return False
    for index, lane in enumerate(job.lanes):

        def case(worker: int, index: int = index) -> tuple[Array, Array, Array]:
            return (
                job.lefts[index].share(worker),
                job.rights[index].share(worker),
                job.by_lane(wrong[worker])[index],
            )

        votes = np.sum([job.operation.suspect_rows(lane.field, *case(worker)) for worker in suspects], axis=0)
        rows = np.flatnonzero(votes > radius)
        rows = rows[np.argsort(-votes[rows], kind="stable")[:_SAMPLED_ROWS]]
        if len(rows):
            misses = [job.operation.multiply(lane.field, a[rows], b) != c[rows] for a, b, c in map(case, suspects)]
            if np.sum(misses, axis=0).max() > radius:
                return True
    return False
