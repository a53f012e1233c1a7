"""Turn the `progress` keyword into a function to call. True gives a bar where one can be shown."""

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
SECONDS_BETWEEN_UPDATES = 0.1


def progress_callback(progress: Callback | bool | None) -> AbstractContextManager[Callback | None]:
    """Give the caller's own function, or with True one that shows each event, for the length of a `with` block."""
    if progress is not True:
        return nullcontext(None if progress is False else progress)
    if (ipython := sys.modules.get("IPython")) and hasattr(ipython.get_ipython(), "kernel"):
        return _notebook_bar()
    if sys.stderr is not None and sys.stderr.isatty():
        return _terminal_bar()
    return nullcontext(_LinePrinter())


class _BarState:
    def __init__(self) -> None:
        self.fraction = 0.0
        self.words = STARTING
        self._faulty: set[int] = set()

    def update(self, event: Progress) -> None:
        if event.status == "faulty":
            self._faulty.add(event.worker)
        done, whole, what = event.heard, event.workers, "workers heard"
        if event.tiles > 1:
            done, whole, what = event.tiles_done, event.tiles, "tiles"
        elif event.results_needed:
            done, whole, what = event.results, event.results_needed, "results"
        self.fraction, parts = min(done / whole, 1), [f"{done:,} of {whole:,} {what}"]
        if self._faulty:
            parts.append(f"{len(self._faulty)} faulty")
        if event.seconds_left:
            parts.append(f"{duration(event.seconds_left)} left")
        self.words = ", ".join(parts)


class _LinePrinter:
    """A line printer prints each event, or with many tiles only the news, so as not to flood a log."""

    def __init__(self) -> None:
        self._printed: set[tuple[int, str]] = set()
        self._printed_at = -math.inf

    def __call__(self, event: Progress) -> None:
        is_news = (event.worker, event.status) not in self._printed
        is_due = event.seconds - self._printed_at >= SECONDS_BETWEEN_LINES
        if sys.stderr is not None and (is_news or is_due or event.tiles_done == event.tiles):
            self._printed.add((event.worker, event.status))
            self._printed_at = event.seconds
            print(event, file=sys.stderr)


@contextmanager
def _terminal_bar() -> Iterator[Callback]:
    from rich import progress
    from rich.console import Console

    state = _BarState()
    words = progress.TextColumn("{task.description}")
    columns = progress.SpinnerColumn(), progress.BarColumn(), words, progress.TimeElapsedColumn()
    console = Console(stderr=True)
    # By default rich would send the caller's own output to standard error, to keep it above the bar.
    bar = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task(STARTING, total=None)

    def show(event: Progress) -> None:
        state.update(event)
        bar.update(task, description=state.words, completed=state.fraction, total=1)

    with bar:
        yield show


@contextmanager
def _notebook_bar() -> Iterator[Callback]:
    """Show one output that is replaced as the call goes on. It needs no widgets, and stays in a saved notebook."""
    from IPython.display import DisplayHandle

    state = _BarState()
    output: Any = DisplayHandle()  # type: ignore[no-untyped-call, unused-ignore]
    shown_at = -math.inf

    def show(event: Progress) -> None:
        nonlocal shown_at
        state.update(event)
        if event.seconds - shown_at >= SECONDS_BETWEEN_UPDATES:
            shown_at = event.seconds
            output.update(_notebook_output(state.fraction, state.words), raw=True)

    output.display(_notebook_output(0, STARTING), raw=True)
    try:
        yield show
    except BaseException:
        output.update(_notebook_output(state.fraction, f"stopped: {state.words}"), raw=True)
        raise
    output.update(_notebook_output(1, "done" if state.words == STARTING else f"done: {state.words}"), raw=True)


def _notebook_output(fraction: float, words: str) -> dict[str, str]:
    """Return a bar as HTML and as text. The words are our own text and numbers, so they need no escaping."""
    bar = f'<progress value="{fraction:.3f}" max="1" style="width: 16em; vertical-align: middle"></progress>'
    return {"text/html": f"{bar} {words}", "text/plain": f"{fraction:.0%} {words}"}
