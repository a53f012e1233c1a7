"""The `progress` keyword as a function to call."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..report import Progress


@contextmanager
def progress_callback(
    progress: Callable[[Progress], object] | bool | None,
) -> Iterator[Callable[[Progress], object] | None]:
    """The caller's own function, or with True one that shows each event, for as long as the block lasts."""
    if isinstance(progress, bool):
        yield _print if progress else None
    else:
        yield progress


def _print(event: Progress) -> None:
    print(event, file=sys.stderr)
