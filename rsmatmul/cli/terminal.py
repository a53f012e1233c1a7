"""Messages and progress, on standard error."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..report import Progress, printable


def say(message: object) -> None:
    """Print a message. It may quote files and workers, so control characters are escaped."""
    print("\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


@contextmanager
def progress_display(quiet: bool) -> Iterator[Callable[[Progress], object] | None]:
    """A `progress=` callback: a bar on a terminal, and plain lines elsewhere."""
    if quiet or not sys.stderr.isatty():
        yield None if quiet else say
        return
    from rich import progress
    from rich.console import Console

    columns = progress.SpinnerColumn(), progress.BarColumn(), progress.TextColumn("{task.description}")
    with progress.Progress(*columns, progress.TimeElapsedColumn(), console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("encoding and sending", total=None)

        def show(event: Progress) -> None:
            heard = f"{event.heard} of {event.workers} workers heard"
            bar.update(task, description=heard, completed=event.heard, total=event.workers)

        yield show
