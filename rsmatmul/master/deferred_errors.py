"""This module holds back the errors that a secret's values cause, until the workers have had all their tasks.

A call that ended at the first tile that overflows would tell them where that tile is.
"""

from __future__ import annotations


class DeferredErrors:
    """If it `is_active`, this context swallows errors that values can cause, and `raise_first` raises the first."""

    def __init__(self, is_active: bool) -> None:
        self._is_active = is_active
        self._first: BaseException | None = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if not self._is_active or not isinstance(error, OverflowError | ValueError):
            return False
        # The traceback would keep the tile's arrays, whose memory the next tiles need.
        self._first = self._first or error.with_traceback(None)
        return True

    def raise_first(self) -> None:
        """Raise the first error that was swallowed, if there was one."""
        error, self._first = self._first, None
        if error is not None:
            raise error
