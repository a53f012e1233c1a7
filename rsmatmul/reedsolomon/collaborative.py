"""This decoder locates errors from all words together (Metzner and Kapturowski).

The syndromes of the words span a space. If t positions are wrong, with linearly independent
errors, and t < n - k, then that space is just the one that those positions can cause. So the
parity checks that every word passes are those that leave the t positions out.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..field.linalg import null_space
from .points import Points
from .scan import Scan

# `could_agree` tries at most this many sets of positions.
_SEARCH_LIMIT = 500


class Syndromes:
    """This class finds the span of the syndromes of many words, in one pass and without randomness."""

    def __init__(self, points: Points, k: int, words: Mapping[int, Array]) -> None:
        field, subset = points.field, sorted(words)
        scan, checks = Scan(field, words), points.parity_checks(subset, k)
        witnesses = [np.empty((len(subset), 0), np.int64)]
        while len(failing := scan.failing(subset, checks)):
            witnesses.append(scan.gather(subset, failing[: len(checks)]))
            passed = null_space(field, field.small_matmul(checks, witnesses[-1]).T)
            checks = field.small_matmul(passed, checks)
        self._points, self._k = points, k
        self._witnesses = dict(zip(subset, np.hstack(witnesses), strict=True))
        #: No explanation of the words has fewer wrong positions than this.
        self.rank = len(subset) - k - len(checks)
        unchecked = frozenset(itertools.compress(subset, np.count_nonzero(checks, axis=0) == 0))
        #: These are the wrong positions, if the module's condition holds.
        self.wrong = unchecked if len(checks) and len(unchecked) == self.rank else None

    def could_agree(self, most_wrong: int) -> bool:
        """Return False if no set of `most_wrong` positions explains all the words, and True if one does or may."""
        n, field = len(self._witnesses), self._points.field
        if self.rank > most_wrong:
            return False
        if self.wrong is not None or most_wrong >= n - self._k or math.comb(n, most_wrong) > _SEARCH_LIMIT:
            return True
        for subset in itertools.combinations(self._witnesses, n - most_wrong):
            values = np.array([self._witnesses[position] for position in subset])
            if not field.matmul(self._points.parity_checks(subset, self._k), values).any():
                return True
        return False
