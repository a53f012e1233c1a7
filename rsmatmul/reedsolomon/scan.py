from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..field.field import Field


class Scan:
    """A scan walks through the words batch by batch, and never goes back.

    That is sound while the checks only get weaker: what passed before would pass again.
    """

    def __init__(self, field: Field, words: Mapping[int, Array]) -> None:
        self._field = field
        self._rows = {position: values.reshape(1, -1) for position, values in words.items()}
        self._count = next(iter(words.values())).size
        self._start = self._batch_end = 0

    @property
    def is_finished(self) -> bool:
        return self._start >= self._count

    def failing(self, subset: Sequence[int], checks: Array) -> Array:
        """Return the indices of the failing words in the first batch that has any, or none at the end."""
        while not self.is_finished and len(checks):
            self._batch_end = min(self._start + max(4096, (1 << 18) // len(checks)), self._count)
            batch = slice(self._start, self._batch_end)
            syndromes = np.empty((len(checks), 1, batch.stop - batch.start), self._field.dtype)
            self._field.combine(checks, [self._rows[position][:, batch] for position in subset], syndromes)
            if syndromes.max():
                return np.flatnonzero(syndromes.max(axis=(0, 1))) + self._start
            self.skip_batch()
        return np.empty(0, np.intp)

    def skip_batch(self) -> None:
        self._start = self._batch_end

    def gather(self, subset: Sequence[int], indices: Array) -> Array:
        return np.array([self._rows[position][0, indices] for position in subset], np.int64)
