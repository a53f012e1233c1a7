"""The `progress` keyword as a function to call. True is a bar in a terminal or a notebook, and lines elsewhere."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from ..report import Progress
from .words import duration

Callback = Callable[[Progress], object]

STARTING = "reading and encoding"
SECONDS_BETWEEN_LINES = 2.0
SECONDS_BETWEEN_PICTURES = 0.1


def progress_callback(progress: Callback | bool | None) -> AbstractContextManager[Callback | None]:
    """The caller's own function, or with True one that shows each event, for as long as the block lasts."""
    if progress is not True:
        return nullcontext(None if progress is False else progress)
    if _in_notebook():
        return _notebook_bar()
    if sys.stderr is not None and sys.stderr.isatty():
        return _terminal_bar()
    return nullcontext(_Lines())


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _State:
    """What a bar shows."""

    def __init__(self) -> None:
        self.fraction = 0.0
        self.words = STARTING
        self._faulty: set[int] = set()

    def take(self, event: Progress) -> None:
        if event.status == "faulty":
            self._faulty.add(event.worker)
        if event.tiles > 1:
            self.fraction = event.tiles_done / event.tiles
            parts = [f"{event.tiles_done:,} of {event.tiles:,} tiles"]
        else:
            self.fraction = event.heard / event.workers
            parts = [f"{event.heard} of {event.workers} workers heard"]
        if self._faulty:
            parts.append(f"{len(self._faulty)} faulty")
        if event.seconds_left:
            parts.append(f"{duration(event.seconds_left)} left")
        self.words = ", ".join(parts)


class _Lines:
    """A line for each event. A call of many tiles would flood a log, so there it is news, and else one now and then."""

    def __init__(self) -> None:
        self._told: set[tuple[int, str]] = set()
        self._told_at = -math.inf

    def __call__(self, event: Progress) -> None:
        is_news = (event.worker, event.status) not in self._told
        is_due = event.seconds - self._told_at >= SECONDS_BETWEEN_LINES
        if sys.stderr is not None and (is_news or is_due or event.tiles_done == event.tiles):
            self._told.add((event.worker, event.status))
            self._told_at = event.seconds
            print(event, file=sys.stderr)


@contextmanager
def _terminal_bar() -> Iterator[Callback]:
    from rich import progress
    from rich.console import Console

    state = _State()
    words = progress.TextColumn("{task.description}")
    columns = progress.SpinnerColumn(), progress.BarColumn(), words, progress.TimeElapsedColumn()
    console = Console(stderr=True)
    # By default rich would send the caller's own output to standard error, to keep it above the bar.
    bar = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task(STARTING, total=None)

    def show(event: Progress) -> None:
        state.take(event)
        bar.update(task, description=state.words, completed=state.fraction, total=1)

    with bar:
        yield show


@contextmanager
def _notebook_bar() -> Iterator[Callback]:
    """One output that is replaced as the call goes on. It needs no widgets, and stays in a saved notebook."""
    from IPython.display import DisplayHandle

    state = _State()
    output: Any = DisplayHandle()  # type: ignore[no-untyped-call, unused-ignore]
    shown_at = -math.inf

    def show(event: Progress) -> None:
        nonlocal shown_at
        state.take(event)
        if event.seconds - shown_at >= SECONDS_BETWEEN_PICTURES:
            shown_at = event.seconds
            output.update(_picture(state.fraction, state.words), raw=True)

    output.display(_picture(0, STARTING), raw=True)
    try:
        yield show
    except BaseException:
        output.update(_picture(state.fraction, f"stopped: {state.words}"), raw=True)
        raise
    output.update(_picture(1, "done" if state.words == STARTING else f"done: {state.words}"), raw=True)


def _picture(fraction: float, words: str) -> dict[str, str]:
    """The words hold only our own text and numbers."""
    bar = f'<progress value="{fraction:.3f}" max="1" style="width: 16em; vertical-align: middle"></progress>'
    return {"text/html": f"{bar} {words}", "text/plain": f"{fraction:.0%} {words}"}
