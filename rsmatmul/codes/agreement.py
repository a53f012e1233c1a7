"""Accept results by the code alone: a polynomial stands once k + faults results agree with it.

If at most `faults` workers lie, k of those results are honest, and k values fix the polynomial.
"""

from collections.abc import Mapping
from enum import Enum, auto

from ..arrays import Array
from ..reedsolomon.collaborative import Syndromes
from ..reedsolomon.locate import locate_shared
from .job import Job
from .schemes.base import Group

# With more results than this, failure is not sought past the decoding radius, where it is costly to prove.
_SEARCHED_RESULTS = 64


class Decision(Enum):
    WAITING = auto()
    ACCEPTED = auto()
    FAILED = auto()


class Agreement:
    """An agreement judges the results of one group. It decodes only when the decision could depend on that."""

    def __init__(self, job: Job, group: Group, faults: int, decoder: str) -> None:
        self._job, self.group, self._decoder = job, group, decoder
        self.needed = group.k + faults
        #: These bound how many of the first `_examined` results disagree with the best polynomial.
        self.fewest_wrong = self._most_wrong = self._examined = 0
        self._located: frozenset[int] | None = frozenset()

    @property
    def wrong(self) -> list[int]:
        return [self.group.members[position] for position in self._located or ()]

    def review(self, results: Mapping[int, Array], pending: int) -> Decision:
        """Decide on the results so far, which only grow, while `pending` members have yet to answer."""
        words = self.group.results_by_position(results)
        count, k = len(words), self.group.k
        # So many wrong results could be located in the end, and would leave enough that agree.
        tolerable = min(count + pending - self.needed, self._decoding_radius(count + pending))
        if self.fewest_wrong > tolerable:
            return Decision.FAILED
        can_search, unexamined = count <= _SEARCHED_RESULTS, count - self._examined
        may_succeed = count - self.fewest_wrong >= self.needed
        may_fail = min(self._most_wrong + unexamined, count - k) > tolerable
        failure_would_show = can_search or (count - k) // 2 >= tolerable
        if not may_succeed and not (may_fail and failure_would_show):
            return Decision.WAITING
        if unexamined:
            self._locate(words)
        if self._located is not None and count - len(self._located) >= self.needed:
            return Decision.ACCEPTED
        if self.fewest_wrong > tolerable or not pending:
            return Decision.FAILED
        if self._most_wrong > tolerable and can_search and not self._could_agree(words, tolerable):
            return Decision.FAILED
        return Decision.WAITING

    def _decoding_radius(self, count: int) -> int:
        spare = count - self.group.k
        return max(spare // 2, spare - 1) if self._decoder == "collaborative" else spare // 2

    def _could_agree(self, words: Mapping[int, Array], most_wrong: int) -> bool:
        by_prime = ((self._job.scheme.points(field), own) for field, _, own in self._job.by_prime(words))
        return all(Syndromes(points, self.group.k, own).could_agree(most_wrong) for points, own in by_prime)

    def _locate(self, words: Mapping[int, Array]) -> None:
        self._examined, spare = len(words), len(words) - self.group.k
        self._located = self._wrong_positions(words) if spare > 0 else frozenset()
        self._most_wrong = spare if self._located is None else len(self._located)
        # Past the decoding radius, the fewest is not known.
        self.fewest_wrong = max(self.fewest_wrong, min(self._most_wrong, spare // 2 + 1))

    def _wrong_positions(self, words: Mapping[int, Array]) -> frozenset[int] | None:
        """Return the positions that are wrong in any lane, or None if the decoder cannot locate so many errors."""
        wrong: frozenset[int] = frozenset()
        for field, _, prime_words in self._job.by_prime(words):
            found = locate_shared(self._job.scheme.points(field), self.group.k, prime_words, self._decoder)
            if found is None or len(wrong := wrong | found) > self._decoding_radius(len(words)):
                return None
        return wrong
