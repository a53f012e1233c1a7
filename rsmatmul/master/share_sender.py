"""This module has the workers cache the shares of a stored operand, and decides how long to wait for that."""

from __future__ import annotations

import itertools
import math
import time
from dataclasses import replace

from ..codes.attempts import NOT_WAITED_FOR, straggler_timeout
from ..codes.job import Job
from ..display.words import counted, workers_at
from ..errors import NotEnoughResults
from ..runtime.silence import Silence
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
            failures, unheard = self._await_acknowledgements(assignments)
        finally:
            self._session.withdraw(assignments)
            job.drop_inputs()
        self._silent.update(unheard)
        self._raise_if_too_few(failures, unheard)

    def _await_acknowledgements(self, assignments: list[Assignment]) -> tuple[dict[int, str], set[int]]:
        """Wait for as long as that is of use. Return why each worker that failed did, and those that stayed silent."""
        began, needed = time.monotonic(), self._scheme.min_results
        unheard = {assignment.worker for assignment in assignments}
        durations: list[float] = []
        failures: dict[int, str] = {}
        silence = Silence()
        while unheard and time.monotonic() < self._deadline:
            silence.log_if_long(lambda: f"{workers_at(sorted(unheard), self._session.addresses())} to store a share")
            # With a timeout, the caller is promised that enough workers have their shares.
            must_wait = self._timeout is not None and len(durations) < needed <= len(durations) + len(unheard)
            if not must_wait and unheard <= self._silent:
                break
            has_quorum = self._transport.stores_by_quorum and len(durations) >= self._scheme.threshold
            patience = _SILENCE_SECONDS
            if has_quorum:
                patience = max(began + straggler_timeout(durations) - time.monotonic(), IDLE_SECONDS)
            remaining = max(self._deadline - time.monotonic(), 0)
            arrival = self._session.poll(min(patience, remaining), 1)
            if arrival is None:
                is_sending = self._session.busy if has_quorum else self._session.is_delivering()
                if not (must_wait or is_sending):
                    break
            elif arrival.assignment.job_number == assignments[0].job_number:
                silence.end()
                unheard.remove(arrival.assignment.worker)
                if arrival.kind == "answered":
                    durations.append(arrival.at - began)
                else:
                    failures[arrival.assignment.worker] = arrival.reason
        return failures, unheard

    def _raise_if_too_few(self, failures: dict[int, str], unheard: set[int]) -> None:
        """Raise if too few workers have their shares by the timeout, or if too many remote ones never will."""
        spare = self._scheme.workers - self._scheme.min_results
        if self._timeout is not None and len(failures) + len(unheard) > spare:
            is_late = time.monotonic() >= self._deadline
            reason = f"no answer within {self._timeout:g} s" if is_late else NOT_WAITED_FOR
            raise self._not_stored(failures | dict.fromkeys(unheard, reason))
        if self._transport.stores_by_quorum and len(failures) > spare:
            raise self._not_stored(failures | dict.fromkeys(unheard, NOT_WAITED_FOR))

    def _not_stored(self, reasons: dict[int, str]) -> NotEnoughResults:
        scheme, addresses = self._scheme, self._session.addresses()
        addresses = addresses or dict.fromkeys(reasons, "a thread of this process")
        demand = f"{scheme.min_results} of {counted(scheme.workers, 'worker')} must store a share, but these could not:"
        report = replace(
            scheme.empty_report(),
            used=tuple(worker for worker in range(scheme.workers) if worker not in reasons),
            missing=tuple(sorted(reasons)),
            reasons=reasons,
            addresses=addresses,
        )
        return NotEnoughResults(demand + lines_by_worker(reasons, addresses), report)
