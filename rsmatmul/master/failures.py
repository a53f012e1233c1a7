"""The errors of jobs that have failed, with only the advice that fits what their workers did."""

from collections.abc import Mapping
from dataclasses import replace

from ..codes.acceptance import NOT_WAITED_FOR
from ..codes.scheduler import FAILURES, UNHEARD, Attempt, AttemptOutcome
from ..display.words import counted, printable
from ..errors import CorruptionDetected, DecodingError, NotEnoughResults
from .call import Call
from .handing import RunningJob

_MOST_WORKERS_LISTED = 100
_A_THREAD = "a thread of this process"
_Outcomes = Mapping[Attempt, AttemptOutcome]


def of_product(call: Call, running: RunningJob, outcomes: _Outcomes, is_past_deadline: bool) -> DecodingError:
    scheduler, acceptance = running.scheduler, running.scheduler.acceptance
    if call.problem.scheme.dealt_to:  # A worker may have failed in another job of the step.
        heard = (item for other in running.step for item in other.outcomes().items())
        outcomes = {**outcomes, **{attempt: outcome for attempt, outcome in heard if outcome.status in FAILURES}}
    options, statistics = call.options, call.statistics
    statuses = {outcome.status for outcome in outcomes.values()}
    late = [attempt.worker for attempt, outcome in outcomes.items() if outcome.status == "late"]
    is_overdue, passed = is_past_deadline and bool(late), statistics.deadline_passed(options.timeout or 0)
    more_time = "allow more time" if options.checkpoint is None else "allow more time, or call again to go on"
    if is_overdue and statuses <= {"right", "late"} and all((x, "right") in statistics.reasons for x in late):
        return NotEnoughResults(f"{passed}; the workers were answering, so {more_time}")
    advice = [f"{passed}, so {more_time}"] * is_overdue
    if any("--memory" in outcome.reason for outcome in outcomes.values()):
        advice.append("make the tasks smaller, by a larger split or a lower memory=")
    elif call.transport.members is not None and len(call.transport.members) < call.problem.scheme.workers:
        advice.append("add a worker for each that was removed")
    elif "dead" in statuses or not advice:
        advice.append("mend what keeps them from answering")
    if call.problem.scheme.dealt_to:
        return _of_dealing(call, running, outcomes, ", or ".join(advice))
    remedy = ""
    if options.retries:
        remedy = f"; retries={options.retries} did not help"
    elif options.verify and not call.problem.scheme.is_secret and ("right" in statuses or (late and not is_overdue)):
        remedy = "; or pass retries=1 to have the others take over"
    # The error itself names the first worker that failed.
    reasons = {worker: reason for worker, reason in _reasons(outcomes).items() if reason != NOT_WAITED_FOR}
    listing = _lines_by_worker(reasons, call.session.addresses()) if len(reasons) > 1 else ""
    return acceptance.failure(", or ".join(advice), remedy + listing, scheduler.first_workers)


def _of_dealing(call: Call, running: RunningJob, outcomes: _Outcomes, advice: str) -> DecodingError:
    lies = {worker: why for (worker, status), why in call.statistics.reasons.items() if status == "wrong"}
    lies |= {attempt.worker: why for attempt, (status, why) in outcomes.items() if status == "wrong"}
    reasons = _reasons({attempt: outcome for attempt, outcome in outcomes.items() if outcome != UNHEARD}) | lies
    right, needed = running.results_of_step()
    found = f"the product needs {counted(needed, 'result')}, but {right} came"
    listing = _lines_by_worker(reasons, call.session.addresses() or dict.fromkeys(reasons, _A_THREAD))
    if lies and lies.keys() == reasons.keys():
        return CorruptionDetected(f"{found}, and every worker has lied; add an honest one{listing}")
    return NotEnoughResults(f"{found}; {advice}{listing}")


def of_storing(call: Call, outcomes: _Outcomes, needed: int) -> NotEnoughResults:
    scheme, reasons = call.problem.scheme, _reasons(outcomes)
    addresses = call.session.addresses() or dict.fromkeys(reasons, _A_THREAD)
    what = "its shares" if scheme.dealt_to else "a share"
    demand = f"{needed} of {counted(scheme.workers, 'worker')} must store {what}, but these could not:"
    used = tuple(sorted({attempt.worker for attempt in outcomes} - reasons.keys()))
    missing = tuple(sorted(reasons))
    report = replace(scheme.empty_report(), used=used, missing=missing, reasons=reasons, addresses=addresses)
    return NotEnoughResults(demand + _lines_by_worker(reasons, addresses), report)


def _reasons(outcomes: _Outcomes) -> dict[int, str]:
    """Of a worker's several attempts, one that failed says more than one that was late."""
    late_first = sorted(outcomes.items(), key=lambda item: item[1].status != "late")
    return {attempt.worker: reason for attempt, (status, reason) in late_first if status != "right"}


def _lines_by_worker(reasons: Mapping[int, str], addresses: Mapping[int, str]) -> str:
    workers, lines = sorted(reasons.keys() & addresses.keys()), []
    for worker in workers[:_MOST_WORKERS_LISTED]:
        reason, address = reasons[worker], addresses[worker]
        lines.append(f"worker {worker}: {reason if reason.startswith(address) else f'{address}: {reason}'}")
    if len(workers) > len(lines):
        lines.append(f"and {len(workers) - len(lines):,} more, which the report has")
    return "".join(f"\n  {printable(line)}" for line in lines)
