"""When a job's results are enough: a state machine that is fed one arrival at a time.

With `verify`, a result that fails its check is an erasure, and any decodable set of the others is
accepted. With `faults`, or without `verify`, the results must also agree (see `agreement.py`).
The verdict changes at the first arrival that settles it, either way.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import check_choice, whole_number
from ..errors import CorruptionDetected, DecodingError, NotEnoughResults
from ..field.elementwise import Array
from ..field.field import Field
from ..field.kernels.contract import Blocks
from ..lazy import lazy
from ..reedsolomon.locate import DECODERS
from ..report import Report, printable
from .agreement import Agreement, Verdict
from .job import OUT_OF_RANGE, Job, malformation
from .repair import Damage, repair
from .schemes.base import Group, Scheme
from .verification import Verifier


@dataclass(frozen=True)
class Rule:
    """The caller's choice of when to accept. With `audit`, nothing is settled until all are heard."""

    verify: bool = True
    faults: int | None = None
    decoder: str = "gao"
    audit: bool = False

    def check(self, scheme: Scheme) -> None:
        """Refuse what the scheme cannot serve."""
        check_choice("decoder", self.decoder, DECODERS)
        faults = None if self.faults is None else whole_number("faults", self.faults, least=0)
        if not scheme.groups and (faults or (faults is None and not self.verify)):
            raise ValueError(
                f"the {scheme.name} scheme cannot find wrong results by its code alone; keep verify=True "
                "and leave out faults, or pass faults=0 to trust every result"
            )
        spare = min((len(group.members) - group.k for group in scheme.groups), default=0)
        if faults is not None and faults > spare:
            raise ValueError(
                f"faults={faults} needs as many spare results, but the {scheme.name} scheme on "
                f"{scheme.workers} workers has {spare}; add workers or lower faults"
            )


class Acceptance:
    """Each expected worker is reported once, to `answer`, `accuse` or `lose`."""

    def __init__(self, job: Job, rule: Rule, expected: Collection[int] | None = None) -> None:
        scheme = job.scheme
        rule.check(scheme)
        self._job, self._rule = job, rule
        self.verdict = Verdict.WAITING
        self.pending = set(range(scheme.workers) if expected is None else expected)
        self.faulty: dict[int, str] = {}
        self._missing = {worker: "no result given" for worker in range(scheme.workers) if worker not in self.pending}
        self._good: dict[int, Array] = {}
        self._repairable: dict[int, Array] = {}
        self._repaired: dict[int, Array] = {}
        self._repair_tried_with = 0
        self._damage = Damage(job)
        self._whole_results_may_do = True
        self._faults = rule.faults or 0
        if rule.faults is None and not rule.verify:
            spare = min(group.count(self.pending) - group.k for group in scheme.groups)
            self._faults = max(-(-spare // 2), 0)
        by_code = self._faults > 0 or not rule.verify
        self._agreements = [Agreement(job, group, self._faults, rule.decoder) for group in scheme.groups if by_code]
        #: Long steps ask this whether they may go on.
        self.keep_going: Callable[[], bool] = lambda: True
        self._settle(setback=True)

    @lazy
    def _verifiers(self) -> list[Verifier]:
        return [Verifier(self._job, lane) for lane in self._job.lanes if self._rule.verify]

    @property
    def wanted(self) -> int:
        """How many more results it takes at the least."""
        if self._rule.audit:
            return len(self.pending)
        needed = sum(rule.needed + rule.fewest_wrong for rule in self._agreements) or self._job.scheme.fewest
        return max(needed - len(self._good), 1)

    # ---- Arrivals ----

    def answer(self, worker: int, result: object) -> None:
        """A worker sent something. The array is kept, so nobody may change it afterwards."""
        self._hear(worker)
        job = self._job
        if reason := malformation(result, job.result_shape):
            self.faulty[worker] = reason
        else:
            self._examine(worker, np.asarray(result))
        self._settle(setback=worker in self.faulty)

    def _examine(self, worker: int, result: Array) -> None:
        job = self._job
        lanes = [(lane.field, values) for lane, values in zip(job.lanes, job.by_lane(result), strict=True)]
        if not all(field.holds(values) for field, values in lanes):
            self.faulty[worker] = OUT_OF_RANGE
            reduced = [field.reduce(values) for field, values in lanes]
            self._repairable[worker] = np.concatenate(reduced, dtype=job.result_dtype)
        elif self._passes(worker, plain := np.ascontiguousarray(result, job.result_dtype)):
            self._good[worker] = plain
        else:
            self.faulty[worker] = "failed the check against the inputs"
            self._repairable[worker] = plain

    def accuse(self, worker: int, reason: str) -> None:
        """A worker sent something that its transport could not take as a result."""
        self._hear(worker)
        self.faulty[worker] = reason
        self._settle(setback=True)

    def lose(self, workers: Collection[int], reason: str) -> None:
        """These workers will not answer."""
        for worker in list(workers):
            self._hear(worker)
            self._missing[worker] = reason
        self._settle(setback=True)

    def lull(self) -> None:
        """Nothing is arriving: prepare the checks, and try to repair wrong results instead of waiting."""
        if self._verifiers and self.verdict is Verdict.WAITING and not self._rule.audit and self._try_repair():
            self.verdict = Verdict.ACCEPTED

    def _hear(self, worker: int) -> None:
        if worker not in self.pending:
            raise ValueError(f"worker {worker} is not expected: a worker is heard only once")
        self.pending.remove(worker)

    def _passes(self, worker: int, result: Array) -> bool:
        lanes = self._job.by_lane(result)
        return all(verifier.passes(worker, lanes[index]) for index, verifier in enumerate(self._verifiers))

    # ---- The verdict ----

    def _decodable(self, workers: Collection[int]) -> bool:
        return all(self._job.scheme.decodable(Field(p), workers) for p in set(self._job.moduli))

    def _settle(self, setback: bool) -> None:
        if self.verdict is not Verdict.WAITING or (self._rule.audit and self.pending):
            return
        if self._agreements:
            verdicts = {rule.review(self._good, rule.group.count(self.pending)) for rule in self._agreements}
            self.verdict = next(v for v in (Verdict.FAILED, Verdict.WAITING, Verdict.ACCEPTED) if v in verdicts)
            if self.verdict is Verdict.ACCEPTED:
                for worker in (worker for rule in self._agreements for worker in rule.wrong):
                    self.faulty[worker] = "disagrees with the accepted polynomial"
                    del self._good[worker]
        elif self._decodable(self._good):
            self.verdict = Verdict.ACCEPTED
        else:
            if setback or self._rule.audit:
                self._whole_results_may_do = self._decodable(self._good.keys() | self.pending)
            if self._whole_results_may_do:
                return
            if self._try_repair():
                self.verdict = Verdict.ACCEPTED
            elif not self.pending or not self._may_repair_later(recheck=setback):
                self.verdict = Verdict.FAILED

    def _short_groups(self, workers: Collection[int]) -> list[Group]:
        return [group for group in self._job.scheme.groups if group.count(workers) < group.k]

    def _can_repair(self) -> bool:
        # A stated `faults` asks for whole results that agree, which repaired ones are not.
        return bool(self._repairable and self._job.scheme.groups and self._rule.verify and not self._faults)

    def _try_repair(self) -> bool:
        held, short = self._good | self._repairable, self._short_groups(self._good)
        if not self._can_repair() or len(held) == self._repair_tried_with:
            return False
        if any(group.count(held) < group.k + 2 for group in short):
            return False
        mended: dict[int, Array] = {}
        for group in short:
            results = repair(self._job, group, held, self._rule.decoder, self.keep_going) or {}
            lacking = group.k - group.count(self._good)
            chosen = [worker for worker in results if worker not in self._good][:lacking]
            if not chosen or not all(self._passes(worker, results[worker]) for worker in chosen):
                self._repair_tried_with = len(held) if self.keep_going() else 0  # if it was cut short, try again
                return False
            mended |= {worker: results[worker] for worker in chosen}
        self._repaired = mended
        for worker in mended:
            self.faulty[worker] += "; corrected entry by entry"
        return True

    def _may_repair_later(self, recheck: bool) -> bool:
        """Whether repair may yet work. An honest arrival changes nothing here, so it is not rechecked."""
        if not self._can_repair():
            return False
        for group in self._short_groups(self._good.keys() | self.pending) if recheck else ():
            radius = (group.count(self._good.keys() | self._repairable.keys() | self.pending) - group.k) // 2
            if radius < 1 or self._damage.is_hopeless(self._repairable, group.members, radius):
                return False
        return True

    # ---- The outcome ----

    def decode(self, dtype: np.dtype[Any] | None = None) -> list[tuple[Blocks, Callable[[], Array]]]:
        """Every lane's filled canvas. Raises unless the results were accepted."""
        if self.verdict is not Verdict.ACCEPTED:
            raise self._failure()
        job, canvases = self._job, []
        self._repairable.clear()
        for index, field in enumerate(map(Field, job.moduli)):
            canvases.append(job.operation.canvas(field, dtype or field.dtype))
            results = {worker: job.by_lane(x)[index] for worker, x in (self._good | self._repaired).items()}
            job.scheme.recover(field, results, canvases[-1][0])
        return canvases

    def confirm(self, canvases: list[tuple[Blocks, Callable[[], Array]]]) -> list[Array]:
        """Every lane's product, once it has passed the check that covers the master's own arithmetic."""
        if not all(verifier.confirms(canvases[index][0]) for index, verifier in enumerate(self._verifiers)):
            self.verdict = Verdict.FAILED
            raise CorruptionDetected(
                "the decoded product fails the check against the inputs although the results passed it, "
                "so this machine's memory or arithmetic is at fault; run the job again",
                self.report(),
            )
        return [finish() for _, finish in canvases]

    def report(self) -> Report:
        """Who did what so far. When the code alone fails it accuses nobody, since it cannot know."""
        scheme = self._job.scheme
        missing = self._missing | dict.fromkeys(self.pending, "not waited for")
        return Report(
            used=tuple(sorted(self._good)),
            faulty=tuple(sorted(self.faulty)),
            missing=tuple(sorted(missing)),
            verified=self.verdict is Verdict.ACCEPTED and (bool(self._rule.verify) or self._faults > 0),
            threshold=scheme.threshold,
            reasons=dict(sorted((missing | self.faulty).items())),
            scheme=scheme.name,
            split=(scheme.m, scheme.n),
            inner=scheme.inner,
            moduli=self._job.moduli,
        )

    def _failure(self) -> DecodingError:
        scheme, report = self._job.scheme, self.report()
        needed = sum(rule.needed for rule in self._agreements) or scheme.fewest
        rule = f"{needed} results{' that agree' if self._faults else ''}"
        if not scheme.groups or scheme.threshold > scheme.fewest:
            rule += " that together determine every block"
        present = set(range(scheme.workers)).difference(self._missing)
        if not self._decodable(present) or any(x.group.count(present) < x.needed for x in self._agreements):
            first = min(self._missing)
            why = (self._missing[first].splitlines() or [""])[0]
            return NotEnoughResults(
                f"the product needs {rule}, but {len(self._missing)} of {scheme.workers} workers are missing "
                f"(worker {first}: {printable(why)}); add workers, use a smaller split or allow more time",
                report,
            )
        found = "the results contradict each other"
        if self.faulty:
            first = min(self.faulty)
            found = f"workers {list(report.faulty)} are wrong (worker {first} {printable(self.faulty[first])})"
        remedy = "add workers" if self._rule.verify else "add workers, or use verify=True"
        return CorruptionDetected(
            f"the product needs {rule} out of {scheme.workers}, but {found} and {len(self._missing)} are "
            f"missing; {remedy}",
            report,
        )
