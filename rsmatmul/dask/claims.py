"""A claim is what a worker says at the end of a step. It is small, and counts once two workers have made it."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, field
from typing import NamedTuple

import cloudpickle  # type: ignore[import-untyped]
import numpy as np

from ..arrays import Array
from ..codes.scheduler import AttemptOutcome
from ..numbers.survey import MARK, Survey


@dataclass(frozen=True)
class Raised:
    """A step raised an error. If two workers raise the same, the operands or the keywords are at fault."""

    text: str
    error: BaseException = field(compare=False)

    @classmethod
    def of(cls, error: BaseException) -> Raised:
        """Return the claim for an error, which is replaced if it cannot be pickled."""
        text = f"raised {type(error).__name__}: {error}"
        try:
            return cls(text, pickle.loads(cloudpickle.dumps(error)))
        except Exception:
            return cls(text, RuntimeError(f"a worker {text}"))


@dataclass(frozen=True, eq=False)
class WindowSurvey:
    survey: Survey | None
    digests: Array

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WindowSurvey) or not np.array_equal(self.digests, other.digests):
            return False
        mine, theirs = self.survey, other.survey
        if mine is None or theirs is None:
            return mine is theirs
        is_alike = (mine.length, mine.facts.shape) == (theirs.length, theirs.facts.shape)
        is_alike = is_alike and np.array_equal(mine.facts[MARK:], theirs.facts[MARK:])
        # Two processors may add the squares in different orders. The bounds allow for that much.
        return is_alike and mine.covers(theirs) and theirs.covers(mine)


class Fingerprints(NamedTuple):
    """A job's results and outputs must have these fingerprints, which come from windows with these digests."""

    shares: tuple[bytes, ...]
    outputs: tuple[bytes, ...]
    digests: tuple[int, ...]


class TileDigest(NamedTuple):
    digest: int
    error_bound: float


class TooManyUndecided:
    """Leading bits left too many entries of a tile undecided. One worker's word is enough, since all bits will do."""


class RemoteResult(NamedTuple):
    share: int
    worker: int
    address: str
    key: str


class CheckFailed(NamedTuple):
    """A job's decoded product was wrong, and so were these results. If none was, the decoding itself was."""

    job: int
    results: frozenset[RemoteResult]


@dataclass
class StepReport:
    """A step's report is all that the client hears of one attempt. Large arrays stay on the worker."""

    claim: object
    #: A share's result has a fingerprint, or else an outcome that says why it has none.
    fingerprint: bytes | None = None
    outcome: AttemptOutcome | None = None
    times: dict[str, float] = field(default_factory=dict)
