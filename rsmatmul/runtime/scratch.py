"""Size the pieces in which the kernels and the converters work.

Their usual sizes suit the cache, and take some MB for each thread. Under a small memory budget that would leave
nothing for the data, so there all pieces shrink in proportion to the budget.
"""

from contextlib import AbstractContextManager
from contextvars import ContextVar

from . import scope

#: Under this budget and any larger one, pieces have their usual sizes.
AMPLE_BYTES = 12 << 20

_budget: ContextVar[int] = ContextVar("budget for scratch", default=AMPLE_BYTES)


def budget() -> int:
    return _budget.get()


def limited(budget_bytes: int | None) -> AbstractContextManager[None]:
    """Size the calling thread's pieces for a memory budget inside a `with` block; None leaves them as they are."""
    return scope.scoped(_budget, min(max(budget_bytes or budget(), 1), AMPLE_BYTES))


def fitted(usual_size: int) -> int:
    return max(usual_size * _budget.get() // AMPLE_BYTES, 1)
