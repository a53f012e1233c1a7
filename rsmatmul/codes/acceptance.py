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
from ..display.words import printable
from ..errors import CorruptionDetected, DecodingError, NotEnoughResults
from ..field.elementwise import Array
from ..field.field import Field
from ..lazy import lazy
from ..reedsolomon.locate import DECODERS
from ..report import Report
from .agreement import Agreement, Verdict
from .entrywise import Damage, correct
from .job import OUT_OF_RANGE, Job, malformation
from .operation import Canvas
from .schemes.base import Group, Scheme
from .verification import Verifier

_DECODED = np.empty((0, 0), np.uint8)
FAILED_THE_CHECK = "failed the check against the inputs"


@dataclass(frozen=True)
class Rule:
    """The caller's choice of when to accept. With `audit`, nothing is settled until all are heard."""

    verify: bool = True
    faults: int | None = None
    decoder: str = "gao"
    audit: bool = False

    def faults_allowed(self, scheme: Scheme, shares: Collection[int] | None = None) -> int:
        """How many results past the threshold must agree, when these shares are expected, or else all."""
        if self.faults is not None or self.verify:
            return self.faults or 0
        shares = range(scheme.workers) if shares is None else shares
        spare = min(group.count(shares) - group.k for group in scheme.groups)
        return max(-(-spare // 2), 0)

    def verifies(self, scheme: Scheme) -> bool:
        """Whether a product that is accepted from all of a scheme's workers has passed a check."""
        return self.verify or self.faults_allowed(scheme) > 0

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
    """Knows shares, and not who computes them. Each is reported to `answer`, `accuse` or `lose`.

    That closes the share. But with `second_tries`, a share that failed stays pending until it is
    answered rightly or given up. A long correction asks `keep_going` whether it may go on, and tells it
    whether any share is still pending.
    """

    def __init__(
        self,
        job: Job,
        rule: Rule,
        expected: Collection[int] | None = None,
        *,
        second_tries: bool = False,
        keep_going: Callable[[bool], bool] = lambda pending: True,
    ) -> None:
        scheme = job.scheme
        rule.check(scheme)
        self._job, self._rule = job, rule
        #: While it is set, nothing is settled until every share is closed.
        self.audits = rule.audit
        self._second_tries = second_tries
        self._may_go_on = keep_going
        self.verdict = Verdict.WAITING
        self.pending = set(range(scheme.workers) if expected is None else expected)
        #: Why each share's first try was wrong, as long as no later one was right.
        self.faulty: dict[int, str] = {}
        self._missing = {share: "no result given" for share in range(scheme.workers) if share not in self.pending}
        self._good: dict[int, Array] = {}
        self._correctable: dict[int, Array] = {}
        self._corrected: dict[int, Array] = {}
        self._correction_tried_with = 0
        self._damage = Damage(job)
        self._whole_results_may_do = True
        self._faults = rule.faults_allowed(scheme, self.pending)
        by_code = self._faults > 0 or not rule.verify
        self._agreements = [Agreement(job, group, self._faults, rule.decoder) for group in scheme.groups if by_code]
        self._settle(setback=True)

    @lazy
    def _verifier(self) -> Verifier | None:
        job = self._job
        return Verifier(job.scheme, job.lanes, job.probe()) if self._rule.verify else None

    @property
    def wanted(self) -> int:
        """How many more results it takes at the least."""
        if self.audits:
            return max(len(self.pending), 1)
        needed = sum(agreement.needed + agreement.fewest_wrong for agreement in self._agreements)
        return max((needed or self._job.scheme.fewest) - len(self._good), 1)

    def lacking(self, expected: Collection[int], candidates: Collection[int]) -> list[int]:
        """The first of the candidate shares that would be needed, were all the expected ones to be right."""
        have = self._good.keys() | expected
        chosen: list[int] = []
        for group in self._job.scheme.groups:
            shortfall = group.k + self._faults - group.count(have)
            chosen += [share for share in candidates if share in group.members][: max(shortfall, 0)]
        if not self._job.scheme.groups:
            for share in candidates:
                if self._decodable(have.union(chosen)):
                    break
                chosen.append(share)
        return chosen

    # ---- Arrivals ----

    def answer(self, share: int, result: object) -> str | None:
        """Something came for a share; gives why it is wrong, if it is. The array is kept, so nobody may change it."""
        self._expect(share)
        residues, flaw = self.examine(share, result)
        if flaw is None and residues is not None:
            self._good[share] = residues
            for earlier in (self.faulty, self._missing, self._correctable):
                earlier.pop(share, None)
            self.pending.remove(share)
            self._settle(setback=False)
        else:
            if residues is not None:
                self._correctable.setdefault(share, residues)
            self._fail([share], self.faulty, flaw or "")
        return flaw

    def examine(self, share: int, result: object) -> tuple[Array | None, str | None]:
        """A result as residues, if it has the shape for that, and why it is wrong, if it is. Nothing changes."""
        job = self._job
        if flaw := malformation(result, job.result_shape):
            return None, flaw
        array = np.asarray(result)
        if not job.lanes.holds(job.by_lane(array)):
            reduced = [field.reduce(lane) for field, lane in zip(job.lanes.fields, job.by_lane(array), strict=True)]
            return np.concatenate(reduced, dtype=job.lanes.dtype), OUT_OF_RANGE
        residues = np.ascontiguousarray(array, job.lanes.dtype)
        return residues, None if self._passes(share, residues) else FAILED_THE_CHECK

    def accuse(self, share: int, reason: str) -> None:
        """What came for a share was nothing that its transport could take as a result."""
        self._expect(share)
        self._fail([share], self.faulty, reason)

    def lose(self, shares: Collection[int], reason: str) -> None:
        """No answer will come for these."""
        for share in shares:
            self._expect(share)
        self._fail(list(shares), self._missing, reason)

    def give_up(self, shares: Collection[int]) -> None:
        """Stop expecting the given shares, which have failed and get no more tries."""
        self.pending.difference_update(list(shares))
        self._settle(setback=True)

    def end_audit(self) -> None:
        """From now on, settle as soon as the results allow."""
        self.audits = False
        self._settle(setback=True)

    def prepare(self) -> None:
        """Make the pass over the inputs now, which the first result would otherwise wait for."""
        _ = self._verifier

    def lull(self) -> None:
        """Nothing is arriving: try to correct wrong results instead of waiting."""
        if self.verdict is Verdict.WAITING and not self.audits and self._try_correcting():
            self.verdict = Verdict.ACCEPTED

    def _expect(self, share: int) -> None:
        if share not in self.pending:
            raise ValueError(f"share {share} is not expected: a share is answered only once")

    def _fail(self, shares: list[int], reasons: dict[int, str], reason: str) -> None:
        for share in shares:
            if share not in self.faulty and share not in self._missing:
                reasons[share] = reason
        if not self._second_tries:
            self.give_up(shares)

    def _passes(self, share: int, result: Array) -> bool:
        return self._verifier is None or self._verifier.passes(share, self._job.by_lane(result))

    def _keep_going(self) -> bool:
        return self._may_go_on(bool(self.pending))

    # ---- The verdict ----

    def _decodable(self, shares: Collection[int]) -> bool:
        scheme = self._job.scheme
        if len(shares) < scheme.fewest:
            return False
        # Only a scheme without groups can be decodable over one prime and not over another.
        primes = self._job.lanes.moduli[:1] if scheme.groups else set(self._job.lanes.moduli)
        return all(scheme.decodable(Field(p), shares) for p in primes)

    def _settle(self, setback: bool) -> None:
        if self.verdict is not Verdict.WAITING or (self.audits and self.pending):
            return
        if self._agreements:
            self._settle_by_agreement()
        elif self._decodable(self._good):
            self.verdict = Verdict.ACCEPTED
        else:
            if setback or self.audits:
                self._whole_results_may_do = self._decodable(self._good.keys() | self.pending)
            if self._whole_results_may_do:
                return
            if self._try_correcting():
                self.verdict = Verdict.ACCEPTED
            elif not self.pending or not self._may_correct_later(recheck=setback):
                self.verdict = Verdict.FAILED

    def _settle_by_agreement(self) -> None:
        verdicts = {agreement.review(self._good, agreement.group.count(self.pending)) for agreement in self._agreements}
        if Verdict.FAILED in verdicts:
            self.verdict = Verdict.FAILED
        elif Verdict.WAITING not in verdicts:
            self.verdict = Verdict.ACCEPTED
            for agreement in self._agreements:
                for share in agreement.wrong:
                    self.faulty[share] = "disagrees with the accepted polynomial"
                    del self._good[share]

    def _short_groups(self, shares: Collection[int]) -> list[Group]:
        return [group for group in self._job.scheme.groups if group.count(shares) < group.k]

    def _can_correct(self) -> bool:
        # A stated `faults` asks for whole results that agree, which corrected ones are not.
        return bool(self._correctable and self._job.scheme.groups and self._rule.verify and not self._faults)

    def _try_correcting(self) -> bool:
        held = self._good | self._correctable
        if not self._can_correct() or len(held) == self._correction_tried_with:
            return False
        short = self._short_groups(self._good)
        if any(group.count(held) < group.k + 2 for group in short):
            return False
        mended: dict[int, Array] = {}
        for group in short:
            results = correct(self._job, group, held, self._rule.decoder, self._keep_going) or {}
            lacking = group.k - group.count(self._good)
            chosen = [share for share in results if share not in self._good][:lacking]
            if not chosen or not all(self._passes(share, results[share]) for share in chosen):
                self._correction_tried_with = len(held) if self._keep_going() else 0  # if it was cut short, try again
                return False
            mended |= {share: results[share] for share in chosen}
        self._corrected = mended
        for share in mended.keys() & self.faulty.keys():
            self.faulty[share] += "; corrected entry by entry"
        return True

    def _may_correct_later(self, recheck: bool) -> bool:
        """Whether correcting may yet work. An honest arrival changes nothing here, so it is not rechecked."""
        if not self._can_correct():
            return False
        if not recheck:
            return True
        # A share that is pending may yet be answered rightly, whatever came for it before.
        wrong = {share: result for share, result in self._correctable.items() if share not in self.pending}
        for group in self._short_groups(self._good.keys() | self.pending):
            radius = (group.count(self._good.keys() | wrong.keys() | self.pending) - group.k) // 2
            if radius < 1 or self._damage.is_hopeless(wrong, group.members, radius):
                return False
        return True

    # ---- The outcome ----

    def decode(self, dtype: np.dtype[Any] | None = None) -> Canvas:
        """The filled canvas. Raises unless the results were accepted."""
        if self.verdict is not Verdict.ACCEPTED:
            raise self.failure()
        self._correctable.clear()
        canvas = self._job.recover(self._good | self._corrected, dtype)
        # Only the shares' numbers matter from here on, and the result needs their memory.
        self._good, self._corrected = dict.fromkeys(self._good, _DECODED), {}
        return canvas

    def confirm(self, canvas: Canvas) -> Array:
        """The product in every lane, once it has passed the check that covers the master's own arithmetic."""
        if self._verifier is not None and not self._verifier.confirms(canvas.outputs):
            self.verdict = Verdict.FAILED
            raise CorruptionDetected(
                "the decoded product fails the check against the inputs although the results passed it, "
                "so this machine's memory or arithmetic is at fault; run the job again",
                self.report(),
            )
        return canvas.assemble()

    def report(self) -> Report:
        """What became of each share so far. When the code alone fails it accuses nobody, since it cannot know."""
        scheme = self._job.scheme
        missing = dict.fromkeys(self.pending - self.faulty.keys(), "not waited for") | self._missing
        return Report(
            used=tuple(sorted(self._good)),
            faulty=tuple(sorted(self.faulty)),
            missing=tuple(sorted(missing)),
            verified=self.verdict is Verdict.ACCEPTED and (self._rule.verify or self._faults > 0),
            threshold=scheme.threshold,
            reasons=dict(sorted((missing | self.faulty).items())),
            scheme=scheme.name,
            split=(scheme.m, scheme.n),
            inner=scheme.inner,
            moduli=self._job.lanes.moduli,
        )

    def failure(self, remedy: str = "") -> DecodingError:
        """Why the results are not enough. It names each share by its first worker, who has the same number."""
        scheme, report = self._job.scheme, self.report()
        needed = sum(agreement.needed for agreement in self._agreements) or scheme.fewest
        demand = f"{needed} results{' that agree' if self._faults else ''}"
        if not scheme.groups or scheme.threshold > scheme.fewest:
            demand += " that together determine every block"
        more = "use a scheme with spare workers" if scheme.name == "uncoded" else "add workers"
        present = set(range(scheme.workers)).difference(self._missing)
        if not self._decodable(present) or any(x.group.count(present) < x.needed for x in self._agreements):
            first = min(self._missing)
            why = (self._missing[first].splitlines() or [""])[0]
            return NotEnoughResults(
                f"the product needs {demand}, but {len(self._missing)} of {scheme.workers} workers are missing "
                f"(worker {first}: {printable(why)}); {more}, use a smaller split or allow more time{remedy}",
                report,
            )
        found = "the results contradict each other"
        if self.faulty:
            first = min(self.faulty)
            who = f"workers {list(report.faulty)} are" if len(self.faulty) > 1 else f"worker {first} is"
            found = f"{who} wrong (worker {first} {printable(self.faulty[first])})"
        advice = more if self._rule.verify else f"{more}, or use verify=True"
        return CorruptionDetected(
            f"the product needs {demand} out of {scheme.workers}, but {found} and {len(self._missing)} are "
            f"missing; {advice}{remedy}",
            report,
        )
