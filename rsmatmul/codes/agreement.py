"""Acceptance by the code alone: a polynomial stands once k + faults results agree with it everywhere.

If at most `faults` workers lie, k of those results are honest, and k values fix the polynomial.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum, auto

from ..field.elementwise import Array
from ..reedsolomon.collaborative import Syndromes
from ..reedsolomon.locate import locate_shared
from .job import Job
from .schemes.base import Group

# With more results than this, failure is not sought past the decoding radius, where it is costly to prove.
_SEARCHED_RESULTS = 64


class Verdict(Enum):
    WAITING = auto()
    ACCEPTED = auto()
    FAILED = auto()


class Agreement:
    """The agreement of one group. It decodes only when the outcome could depend on it."""

    def __init__(self, job: Job, group: Group, faults: int, decoder: str) -> None:
        self._job, self.group, self._decoder = job, group, decoder
        self.needed = group.k + faults
        #: Bounds on how many of the first `_examined` results disagree with the best polynomial.
        self.fewest_wrong = self._most_wrong = self._examined = 0
        self._located: frozenset[int] | None = frozenset()

    @property
    def wrong(self) -> list[int]:
        """The shares that disagree with the accepted polynomial."""
        return [self.group.members[position] for position in self._located or ()]

    def review(self, results: Mapping[int, Array], pending: int) -> Verdict:
        """The verdict on the results so far, which only grow, with `pending` members yet to answer."""
        words, k = self.group.among(results), self.group.k
        count, radius = len(words), (len(words) - k) // 2
        bearable = count + pending - self.needed
        if self._decoder != "collaborative":
            bearable = min(bearable, (count + pending - k) // 2)
        if self.fewest_wrong > bearable:
            return Verdict.FAILED
        may_succeed = count - self.fewest_wrong >= self.needed
        may_fail = min(count - k, self._most_wrong + count - self._examined) > bearable
        searching = count <= _SEARCHED_RESULTS
        if not may_succeed and not (may_fail and (searching or radius >= bearable)):
            return Verdict.WAITING
        lanes = [{i: self._job.by_lane(x)[lane] for i, x in words.items()} for lane in range(len(self._job.lanes))]
        if count != self._examined:
            self._locate(lanes, radius)
        if self._located is not None and count - len(self._located) >= self.needed:
            return Verdict.ACCEPTED
        if self.fewest_wrong > bearable or not pending:
            return Verdict.FAILED
        if self._most_wrong > bearable and searching:
            for field, lane_words in zip(self._job.lanes.fields, lanes, strict=True):
                if not Syndromes(self._job.scheme.points(field), k, lane_words).could_agree(bearable):
                    return Verdict.FAILED
        return Verdict.WAITING

    def _locate(self, lanes: list[dict[int, Array]], radius: int) -> None:
        count, k = len(lanes[0]), self.group.k
        reach = max(radius, count - k - 1) if self._decoder == "collaborative" else radius
        self._examined = count
        wrong: frozenset[int] = frozenset()
        for field, words in zip(self._job.lanes.fields, lanes if count > k else (), strict=False):
            found = locate_shared(self._job.scheme.points(field), k, words, self._decoder)
            if found is None or len(wrong := wrong | found) > reach:
                self._located, self._most_wrong = None, count - k
                self.fewest_wrong = max(self.fewest_wrong, radius + 1)
                return
        self._located, self._most_wrong = wrong, len(wrong)
        self.fewest_wrong = max(self.fewest_wrong, min(len(wrong), radius + 1))
