"""Draw the timeline of a call: a bar for each worker, from its first task to its last answer, cut at each result."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arguments import import_extra
from .words import counted

# These colours are from Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#D55E00", "#BBBBBB"
_COLOURS = {"used": BLUE, "faulty": RED, "missing": GREY}
MOST_NAMED_WORKERS = 32


class Span(NamedTuple):
    """A span is one worker's part in a call, in seconds from its start. A time is None if that never happened."""

    worker: int
    status: str
    sent: float | None
    heard: float | None
    results: int
    accepted_at: Sequence[float]


def new_axes(workers: int) -> Any:
    """Return axes in a new figure of pyplot's, which a notebook shows by itself, and `pyplot.show()` elsewhere."""
    pyplot = import_extra("matplotlib.pyplot", "plot", "a figure")
    height = 1.8 + 0.2 * min(workers, MOST_NAMED_WORKERS)
    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def draw(axes: Any, spans: Sequence[Span], total: float, title: str) -> None:
    from matplotlib.collections import PolyCollection

    scale, unit = (1e3, "milliseconds") if total < 2 else (1.0, "seconds")
    end = scale * total
    starts = [end if span.sent is None else scale * span.sent for span in spans]
    axes.hlines(range(len(spans)), 0, starts, colors=[_COLOURS[span.status] for span in spans], linewidth=0.6)
    bars, colours = [], []
    for row, span in enumerate(spans):
        if span.sent is not None or span.heard is not None:
            stop = end if span.heard is None else scale * span.heard
            start = stop if span.sent is None else scale * span.sent
            bars.append([(start, row - 0.3), (stop, row - 0.3), (stop, row + 0.3), (start, row + 0.3)])
            colours.append(_COLOURS[span.status])
    # The edge keeps a bar in sight that is too short or too thin to fill a pixel.
    axes.add_collection(PolyCollection(bars, facecolors=colours, edgecolors=colours, linewidths=0.8))
    labels = [str(span.worker) for span in spans]
    if any(span.results > 1 for span in spans):
        times = [scale * at for span in spans for at in span.accepted_at]
        rows = np.array([row for row, span in enumerate(spans) for _ in span.accepted_at])
        axes.vlines(times, rows - 0.3, rows + 0.3, colors="white", linewidth=0.8)
        labels = [f"{span.worker}: {counted(span.results, 'result')}" for span in spans]
    axes.axvline(end, color="black", linestyle=":")
    axes.set(xlim=(0, 1.03 * end or 1), ylim=(max(len(spans), 1) - 0.5, -0.5))
    axes.set(title=title, xlabel=f"{unit}; the dotted line is the end of the call", ylabel="worker")
    if len(spans) <= MOST_NAMED_WORKERS:
        axes.set_yticks(range(len(spans)), labels)
    legend(axes, _COLOURS, loc="upper left", bbox_to_anchor=(1, 1))


def legend(axes: Any, colours: Mapping[str, str], **placing: Any) -> None:
    from matplotlib.patches import Patch

    patches = [Patch(color=colour, label=name) for name, colour in colours.items()]
    axes.legend(handles=patches, frameon=False, **placing)
