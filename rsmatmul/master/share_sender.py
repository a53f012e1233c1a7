"""This module has the workers cache the shares of a stored operand, and decides how long to wait for that."""

from __future__ import annotations

import itertools
import math
import time

from ..codes.attempts import straggler_timeout
from ..codes.job import Job
from ..display.words import counted
from ..errors import NotEnoughResults
from ..report import Report
from ..transports.interface import Assignment
from .call import Call
from .dispatcher import IDLE_SECONDS, lines_by_worker

# After this much silence, storing stops waiting. Whoever is left gets its share with the first product.
_SILENCE_SECONDS = 1.0


class ShareSender:
    """A share sender serves one call of `store`, which began at the given time."""

    def __init__(self, call: Call, began: float) -> None:
        self._transport, self._session, _ = call.context
        self._scheme, self._timeout = call.problem.scheme, call.options.timeout
        self._deadline = began + (self._timeout or math.inf)
        self._job_numbers = itertools.count(1)
        # These workers stayed silent in an earlier job, so no later one waits for them unless it must.
        self._silent: set[int] = set()

    def send(self, job: Job) -> None:
        """Have the workers cache their shares of a job that has only a's, or raise if too few can."""
        number = next(self._job_numbers)
        assignments = [Assignment(job, number, worker, worker) for worker in range(self._scheme.workers)]
        self._session.submit(assignments)
        try:
            self._await_acknowledgements(set(assignments))
        finally:
            self._session.withdraw(assignments)
            job.drop_inputs()

    def _await_acknowledgements(self, unheard: set[Assignment]) -> None:
        began, needed = time.monotonic(), self._scheme.min_results
        durations: list[float] = []
        failures: dict[int, str] = {}
        while unheard and time.monotonic() < self._deadline:
            # With a timeout, the caller is promised that enough workers have their shares.
            must_wait = self._timeout is not None and len(durations) < needed <= len(durations) + len(unheard)
            if not must_wait and all(assignment.worker in self._silent for assignment in unheard):
                break
            has_quorum = self._transport.stores_by_quorum and len(durations) >= self._scheme.threshold
            until_straggling = began + straggler_timeout(durations) - time.monotonic()
            patience = max(until_straggling, IDLE_SECONDS) if has_quorum else _SILENCE_SECONDS
            arrival = self._session.poll(min(patience, max(self._deadline - time.monotonic(), 0)), 1)
            if arrival is None:
                if not must_wait and not (self._session.busy if has_quorum else self._session.is_delivering()):
                    break
            elif arrival.assignment in unheard:
                unheard.remove(arrival.assignment)
                if arrival.kind == "answered":
                    durations.append(arrival.at - began)
                else:
                    failures[arrival.assignment.worker] = arrival.reason
        self._silent.update(assignment.worker for assignment in unheard)
        if self._timeout is not None and len(durations) < needed:
            late = f"no answer within {self._timeout:g} s" if time.monotonic() >= self._deadline else "not waited for"
            raise self._not_stored(failures | {assignment.worker: late for assignment in unheard})
        if self._transport.stores_by_quorum and self._scheme.workers - len(failures) < needed:
            raise self._not_stored(failures)

    def _not_stored(self, reasons: dict[int, str]) -> NotEnoughResults:
        scheme, addresses = self._scheme, self._session.addresses()
        addresses = addresses or dict.fromkeys(reasons, "a thread of this process")
        demand = f"{scheme.min_results} of {counted(scheme.workers, 'worker')} must store a share, but these could not:"
        missing = tuple(sorted(reasons))
        report = Report((), (), missing, False, scheme.threshold, reasons=reasons, addresses=addresses)
        return NotEnoughResults(demand + lines_by_worker(reasons, addresses), report)
