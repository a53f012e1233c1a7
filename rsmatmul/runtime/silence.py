"""A call that has long heard nothing says for whom it waits."""

import time
from collections.abc import Callable

from .installation import log_warning

PATIENCE_SECONDS = 30.0


class Silence:
    """The first line comes after `PATIENCE_SECONDS` without a word, and another whenever the silence has doubled."""

    def __init__(self) -> None:
        self.end()

    def end(self) -> None:
        self._began, self._patience = time.monotonic(), PATIENCE_SECONDS

    def log_if_long(self, awaited: Callable[[], str]) -> None:
        if (seconds := time.monotonic() - self._began) >= self._patience:
            self._patience = 2 * seconds
            log_warning(f"nothing has been heard for {seconds:.0f} s; the call waits for {awaited()}")
