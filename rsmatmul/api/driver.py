"""The one loop that runs a job, for every transport, scheme and kind of number."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..adversary import plan_conducts
from ..clusters.base import Arrival, Transport
from ..clusters.work import Work
from ..codes.acceptance import Acceptance
from ..codes.agreement import Verdict
from ..codes.job import Job, check_memory
from ..codes.operation import Operation
from ..errors import DecodingError
from ..field.elementwise import Array
from ..numbers.embedding import Factor
from ..numbers.kinds import embed
from ..numbers.moduli import Demands
from ..report import Progress, Report
from .options import Coding, Running

# Seconds of silence after which the master puts its idle time to use.
_LULL = 0.05
# Seconds past the timeout that a repair of results already in hand may take.
_OVERTIME = 1.0


class Call:
    """One call from start to end, with its accounts."""

    def __init__(self, coding: Coding, running: Running, transport: Transport) -> None:
        self._coding, self._running, self._transport = coding, running, transport
        self._began = time.monotonic()
        self._times = dict.fromkeys(("convert", "encode", "wait", "verify", "decode"), 0.0)
        self._dispatches: dict[int, float] = {}
        self._arrivals: dict[int, float] = {}
        self._addresses: dict[int, str] = {}
        self._bytes_sent = self._bytes_received = 0

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        start = time.monotonic()
        try:
            yield
        finally:
            self._times[name] += time.monotonic() - start

    def run(
        self,
        kind: type[Operation],
        a: Factor,
        b: Factor,
        shape: tuple[int, ...],
        stored: tuple[int, ...] = (),
    ) -> tuple[Any, Report]:
        """The result and its report. If `a` is stored, `stored` has the primes that it was stored over."""
        coding, running = self._coding, self._running
        with self._stage("convert"):
            operation = kind(a.values.shape, b.values.shape, coding.scheme)
            embedding = embed(a, b, coding.modulus, coding.precision, running.dtype)
            moduli = Demands(coding.scheme, operation, embedding).moduli(stored)
            check_memory(coding.scheme, operation, moduli * embedding.point_count)
            job = Job(coding.scheme, operation, embedding.lanes(a, b, operation, moduli))
        products, report = self._products(job, keep_lefts=a.is_stored)
        with self._stage("convert"):
            value = embedding.restore(moduli, products).reshape(shape)[()]
        return value, replace(self._timed(report), error_bound=embedding.error_bound)

    def _products(self, job: Job, keep_lefts: bool) -> tuple[list[Array], Report]:
        """The product in every lane."""
        tokens = tuple(lane.left.token for lane in job.lanes) if keep_lefts else ()
        acceptance = Acceptance(job, self._running.rule)
        self._gather(Work.of(job, tokens, plan_conducts(self._running.inject, job)), acceptance)
        job.drop_inputs()
        try:
            with self._stage("decode"):
                # A single lane is decoded straight into the array that the caller gets.
                canvases = acceptance.decode(np.dtype(np.int64) if len(job.moduli) == 1 else None)
            with self._stage("verify"):
                return acceptance.confirm(canvases), acceptance.report()
        except DecodingError as error:
            raise type(error)(str(error), self._timed(error.report)) from None

    def _gather(self, work: Work, acceptance: Acceptance) -> None:
        deadline = self._began + self._running.timeout
        checking = "verify" if self._running.rule.verify else "decode"
        unread: list[Arrival] = []
        with closing(self._transport.start(work)) as session:

            def keep_going() -> bool:
                """A long repair gives way to any arrival, which may make it needless."""
                if acceptance.pending and not unread and (arrival := session.poll(0, acceptance.wanted)):
                    unread.append(arrival)
                return not unread and time.monotonic() < deadline + _OVERTIME

            acceptance.keep_going = keep_going
            while acceptance.verdict is Verdict.WAITING:
                remaining = deadline - time.monotonic()
                with self._stage("wait"):
                    if (
                        not unread
                        and remaining > 0
                        and (arrival := session.poll(min(remaining, _LULL), acceptance.wanted))
                    ):
                        unread.append(arrival)
                with self._stage(checking):
                    if unread:
                        self._record(unread.pop(), acceptance)
                    elif remaining <= 0:
                        what = "no answer" if work.dispatched_at or work.conducts else "its task was not even sent"
                        acceptance.lose(acceptance.pending, f"{what} within {self._running.timeout:g} s")
                    elif not session.busy:
                        acceptance.lull()
            acceptance.keep_going = bool  # the closure would tie it to itself, and so hold its arrays
            self._addresses, self._bytes_sent = session.addresses(), work.bytes_sent
        self._dispatches = {worker: at - self._began for worker, at in sorted(work.dispatched_at.copy().items())}
        # Shares were encoded while the master polled.
        self._times |= {"encode": work.encode_seconds, "wait": max(self._times["wait"] - work.encode_seconds, 0.0)}

    def _record(self, arrival: Arrival, acceptance: Acceptance) -> None:
        worker = arrival.worker
        self._arrivals[worker] = seconds = time.monotonic() - self._began
        if arrival.kind == "answered":
            self._bytes_received += arrival.result.nbytes if isinstance(arrival.result, np.ndarray) else 0
            acceptance.answer(worker, arrival.result)
        elif arrival.kind == "faulty":
            acceptance.accuse(worker, arrival.reason)
        else:
            acceptance.lose([worker], arrival.reason)
        if self._running.progress is not None:
            status = "faulty" if worker in acceptance.faulty else arrival.kind
            reason = acceptance.faulty.get(worker, arrival.reason)
            heard, workers = len(self._arrivals), self._coding.scheme.workers
            self._running.progress(Progress(worker, status, reason, seconds, heard, workers))

    def _timed(self, report: Report) -> Report:
        return replace(
            report,
            moduli=tuple(dict.fromkeys(report.moduli)),
            times=self._times | {"total": time.monotonic() - self._began},
            dispatches=self._dispatches,
            arrivals=self._arrivals,
            addresses=self._addresses,
            bytes_sent=self._bytes_sent,
            bytes_received=self._bytes_received,
        )
