"""`rsmatmul demo` runs real jobs with misbehaving workers, each beside an unprotected run."""

import argparse
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..adversary import BitFlip, Collude, Crash, Delay, Garbage, Hang
from ..api.calls import matmul
from ..api.clusters import ProcessCluster
from ..codes.acceptance import NOT_WAITED_FOR
from ..display.words import printable
from ..engine.statistics import NOT_NEEDED
from ..errors import DecodingError, NotEnoughResults
from ..report import Report
from . import decoder_demo, plots, spy_demo, unequal_demo, value_types
from .backends import loopback_workers
from .messages import say

_WORKERS, _SPLIT, _MODULUS, _SIZE = 8, (2, 2), 65537, 200
_NEEDED = _SPLIT[0] * _SPLIT[1]
_TIMEOUT_SECONDS = 1.0  # The unprotected run waits this long.
_NO_FAULT = NOT_WAITED_FOR, NOT_NEEDED
_show_event = partial(print, " ")
_STYLES = {"used": "green", "faulty": "bold red", "missing": "yellow"}


@dataclass(frozen=True)
class _Scenario:
    description: str
    inject: dict[int, object]
    verify: bool = True
    retries: int = 0
    processes: bool = False
    remote: bool = False
    show_code_alone_failing: bool = False


_SCENARIOS = {
    "mixed": _Scenario(
        "Worker 0 hangs, and workers 1 to 3 collude on one wrong answer.",
        {0: Hang(), 1: Collude(), 2: Collude(), 3: Collude()},
    ),
    "stragglers": _Scenario("Three workers are slow, by up to 5 seconds.", {0: Delay(0.5), 2: Delay(0.8), 5: Delay(5)}),
    "bitflips": _Scenario("Two workers each have one flipped bit in their result.", {1: BitFlip(), 3: BitFlip()}),
    "colluders": _Scenario(
        "Two workers collude. That is within the code's radius, so it corrects them without the inputs.",
        {1: Collude(), 3: Collude()},
        verify=False,
    ),
    "past-radius": _Scenario(
        "Three workers collude, one more than the code alone can correct.",
        {0: Collude(), 1: Collude(), 2: Collude()},
        show_code_alone_failing=True,
    ),
    "killed": _Scenario("The workers are processes, and two die by SIGKILL.", {0: Crash(), 3: Crash()}, processes=True),
    "last-one": _Scenario(
        "Seven of the eight workers hang, crash or lie. With retries, the honest one takes over their shares.",
        {0: Hang(), 1: Crash(), 2: Garbage(), 3: Collude(), 4: Collude(), 6: Hang(), 7: Crash()},
        retries=1,
    ),
    "remote": _Scenario(
        "The workers are servers on this machine's loopback, with temporary keys. One lies, and one is killed.",
        {1: Crash(), 3: BitFlip()},
        remote=True,
    ),
}
_OTHER_DEMOS = {"spy": spy_demo.run, "unequal": unequal_demo.run, "decoder": decoder_demo.run}


def add_commands(commands: value_types.Commands) -> None:
    parser = commands.add_parser("demo", help="watch workers stall, lie, die and spy, or a decoder at work")
    scenarios, figure = [*_SCENARIOS, *_OTHER_DEMOS], "draw the timeline and a map of outcomes, or what spies see"
    parser.add_argument("scenario", nargs="?", choices=scenarios, default="mixed", help="default: %(default)s")
    parser.add_argument("--plot", nargs="?", const="demo.png", metavar="FILE", help=figure + "; default: %(const)s")
    parser.set_defaults(run=_run)


class _DemoProduct:
    def __init__(self, size: int, cluster: Any = None) -> None:
        self._a, self._b = np.random.default_rng(0).integers(0, _MODULUS, (2, size, size))
        # NumPy's integer loops share nothing with this library, and size * modulus^2 fits int64.
        self._truth = self._a @ self._b % _MODULUS
        self._cluster = cluster

    def run(self, **keywords: Any) -> tuple[int, Report]:
        keywords = {"modulus": _MODULUS, "split": _SPLIT, "workers": _WORKERS, "cluster": self._cluster} | keywords
        result, report = matmul(self._a, self._b, return_report=True, **keywords)
        return int(np.count_nonzero(result != self._truth)), report

    def outcome(self, **keywords: Any) -> str:
        try:
            return "wrong product" if self.run(**keywords)[0] else "exact"
        except DecodingError as error:
            return "too few results" if isinstance(error, NotEnoughResults) else "corruption detected"

    def describe(self, **keywords: Any) -> str:
        try:
            wrong, report = self.run(**keywords)
        except DecodingError as error:
            reasons = [f"worker {w}: {why}" for w, why in error.report.reasons.items() if why not in _NO_FAULT]
            return f"no product; it raises {type(error).__name__}" + (f" ({reasons[0]})" if reasons else "")
        blamed = sorted(set(report.faulty).difference(keywords.get("inject", ())))
        accusation = f", and it blames the honest workers {blamed}" if blamed else ""
        return _verdict(wrong, report) + (f", with no error raised{accusation}" if wrong else "")


def _verdict(wrong: int, report: Report) -> str:
    found = f"WRONG in {wrong:,} of {_SIZE**2:,} entries" if wrong else f"exact in all {_SIZE**2:,} entries"
    return f"{found}, after {1e3 * report.times['total']:.0f} ms"


def _label(misbehaviour: object) -> str:
    if isinstance(misbehaviour, Delay):
        return f"delay {misbehaviour.seconds:g} s"
    return "honest" if misbehaviour is None else type(misbehaviour).__name__.lower()


def _table(report: Report, labels: list[str]) -> Any:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table("worker", "does", "heard at", "verdict", "why", box=box.SIMPLE_HEAD)
    for worker, label in enumerate(labels):
        heard = f"{1e3 * report.arrivals[worker]:.1f} ms" if worker in report.arrivals else "-"
        status, why = report.status(worker), printable(report.reasons.get(worker, ""))
        table.add_row(str(worker), label, heard, Text(status, _STYLES[status]), why)
    return table


def _outcome_maps() -> dict[str, dict[tuple[int, int], str]]:
    product = _DemoProduct(8)
    cases = {
        (silent, liars): {w: Collude() if w < liars else Crash() for w in range(liars + silent)}
        for silent in range(_WORKERS + 1)
        for liars in range(_WORKERS + 1 - silent)
    }
    return {
        title: {case: product.outcome(inject=inject, verify=verify) for case, inject in cases.items()}
        for title, verify in (("By the code alone", False), ("With verification (default)", True))
    }


def _run_with_injection(scenario: _Scenario) -> tuple[int, Report, dict[str, str]]:
    """Run a scenario. Return its wrong entries, its report, and the outcomes of the runs that it is compared with."""
    inject = scenario.inject
    with ProcessCluster(_WORKERS) if scenario.processes else nullcontext() as cluster:
        product = _DemoProduct(_SIZE, cluster)
        product.run(audit=True)  # The times below then leave out what happens only once.
        # A death takes a moment to be noticed, so that scenario hears everyone out.
        rule = {"verify": scenario.verify, "retries": scenario.retries, "audit": scenario.processes}
        wrong, report = product.run(inject=inject, progress=_show_event, **rule)
        plain = {worker: misbehaviour for worker, misbehaviour in inject.items() if worker < _NEEDED}
        rows = {"Unprotected": product.describe(inject=plain, scheme="uncoded", verify=False, timeout=_TIMEOUT_SECONDS)}
        if any(isinstance(misbehaviour, Hang) for misbehaviour in plain.values()):
            liars = {worker: kind for worker, kind in plain.items() if not isinstance(kind, Hang)}
            rows["  with no hang"] = product.describe(inject=liars, scheme="uncoded", verify=False)
        if scenario.retries:
            rows["No retries"] = product.describe(inject=inject, timeout=_TIMEOUT_SECONDS)
        if scenario.show_code_alone_failing:
            rows["Plain decoding"] = product.describe(inject=inject, verify=False, audit=True)
            rows["Detection only"] = product.describe(inject=inject, verify=False, faults=_WORKERS - _NEEDED)
    return wrong, report, rows


def _run_on_remote_workers(scenario: _Scenario) -> tuple[int, Report, dict[str, str]]:
    victims = [worker for worker, misbehaviour in scenario.inject.items() if misbehaviour == Crash()]
    lies = {worker: _label(lie) for worker, lie in scenario.inject.items() if worker not in victims}
    with loopback_workers(_WORKERS, lies) as (cluster, processes):
        product = _DemoProduct(_SIZE, cluster)
        product.run(audit=True)
        before = product.describe(scheme="uncoded", verify=False)
        for worker in victims:
            processes[worker].kill()
            processes[worker].wait()
        wrong, report = product.run(audit=True, progress=_show_event)
        after = product.describe(scheme="uncoded", verify=False)
    return wrong, report, {"Unprotected": before, "  with the kill": after}


def _run(options: argparse.Namespace) -> int:
    plots.check(options.plot)
    run = _OTHER_DEMOS.get(options.scenario) or partial(_run_scenario, _SCENARIOS[options.scenario])
    status = run(options.plot)
    if options.plot:
        say(f"The figure is in {options.plot}")
    return status


def _run_scenario(scenario: _Scenario, plot: str | None) -> int:
    from rich.console import Console

    console = Console(markup=False, highlight=False, emoji=False)
    labels = [_label(scenario.inject.get(worker)) for worker in range(_WORKERS)]
    title = f"A {_SIZE} x {_SIZE} product mod {_MODULUS}: any {_NEEDED} correct results of {_WORKERS} give it."
    console.print(title, style="bold")
    console.print(f"{scenario.description}\n")
    wrong, report, rows = _run_on_remote_workers(scenario) if scenario.remote else _run_with_injection(scenario)
    console.print(_table(report, labels))
    console.print("Compared with NumPy's own integer product:")
    for name, text in rows.items():
        console.print(f"  {name:<16}{text}", soft_wrap=True)
    liars = ", ".join(f"worker {worker}" for worker in report.faulty)
    caught = f"; caught lying: {liars}" if liars else ""
    caught += f"; {report.second_tries} shares tried again" if report.second_tries else ""
    name = "Verified" if scenario.verify else "Code alone"
    console.print(f"  {name:<16}{_verdict(wrong, report)}{caught}", style="bold", soft_wrap=True)
    if plot:
        plots.demo(plot, report, labels, _outcome_maps())
    return int(wrong > 0)
