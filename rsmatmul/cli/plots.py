"""Draw the commands' figures. It imports matplotlib only when one is asked for."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import import_extra
from ..arrays import Array
from ..codes.schemes import make_scheme
from ..display.timeline import BLUE, GREY, ORANGE, legend
from ..report import Report
from .files.atomic import check_writable, replacing

_FORMATS = (".png", ".svg", ".pdf")
_OUTCOMES = {"exact": BLUE, "too few results": GREY, "corruption detected": ORANGE, "wrong product": "#000000"}


def check(path: str | None) -> None:
    if path is not None:
        if Path(path).suffix.lower() not in _FORMATS:
            raise ValueError(f"a figure's name must end in {', '.join(_FORMATS)}; got {path}")
        import_extra("matplotlib", "plot", "a figure")
        check_writable(path)


@contextmanager
def _figure(path: str, width: float, height: float) -> Iterator[Any]:
    figure = import_extra("matplotlib.figure", "plot", "a figure").Figure((width, height), layout="constrained")
    yield figure
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)


def latencies(path: str, samples: Mapping[str, Array], title: str) -> None:
    """Draw the fraction of runs that take longer than each time."""
    with _figure(path, 7, 4.2) as figure:
        axes = figure.subplots()
        for index, (name, sample) in enumerate(samples.items()):
            ordered = np.sort(sample)
            axes.step(ordered, 1 - np.arange(len(ordered)) / len(ordered), "--" if index > 4 else "-", label=name)
        axes.set(xlabel="latency t, seconds", ylabel="fraction of runs that take t or more", yscale="log", title=title)
        axes.grid(alpha=0.3)
        axes.legend()


def thresholds(path: str) -> None:
    with _figure(path, 7, 4.2) as figure:
        axes, counts = figure.subplots(), [side**2 for side in range(10, 31)]
        for name in ("mds", "product", "polynomial"):
            axes.plot(counts, [make_scheme(name, (10, 10), count).threshold for count in counts], ".-", label=name)
        axes.set(xlabel="workers, N", ylabel="results needed", ylim=0, title="Recovery threshold, m = n = 10")
        axes.grid(alpha=0.3)
        axes.legend()


def demo(path: str, report: Report, labels: Sequence[str], maps: Mapping[str, Mapping[tuple[int, int], str]]) -> None:
    """Draw one job's timeline, beside maps of the outcome by (silent workers, liars)."""
    with _figure(path, 12, 4) as figure:
        job, *panels = figure.subplots(1, 1 + len(maps), width_ratios=[1.4] + [1] * len(maps))
        report.plot(job)
        job.set_yticks(range(report.workers), [f"{worker} {label}" for worker, label in enumerate(labels)])
        job.set(title="One job", ylabel="")
        for axes, (title, outcomes) in zip(panels, maps.items(), strict=True):
            for (silent, liars), outcome in outcomes.items():
                axes.bar(silent, 0.92, 0.92, liars - 0.46, color=_OUTCOMES[outcome])
            ticks = range(report.workers + 1)
            axes.set(xlabel="workers that never answer", ylabel="colluding liars", title=title)
            axes.set(xticks=ticks, yticks=ticks)
        legend(figure, _OUTCOMES, loc="outside lower right", ncols=4)


def timeline(path: str, report: Report) -> None:
    with _figure(path, 8, 3) as figure:
        report.plot(figure.subplots())


def pictures(path: str, titles: Sequence[str], images: Sequence[Array], greys: int, caption: str) -> None:
    """Draw images side by side, with a title each and a caption. Their pixels go from 0 for black to `greys` - 1."""
    with _figure(path, 2.3 * len(images), 3.4) as figure:
        figure.suptitle(f"{caption}\n", fontweight="bold")
        for axes, title, image in zip(figure.subplots(1, len(images)), titles, images, strict=True):
            axes.imshow(image, "gray", vmin=0, vmax=greys - 1, interpolation="nearest")
            axes.set(title=title, xticks=[], yticks=[])
