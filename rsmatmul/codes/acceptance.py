"""Decide when a job's results are enough. It is a state machine that is fed one arrival at a time.

With `verify`, a result that fails its check is an erasure, and any decodable set of the others is
accepted. With `faults`, or without `verify`, the results must also agree (see `agreement.py`).
The decision falls at the first arrival that allows one, either way.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arguments import check_choice, whole_number
from ..arrays import Array
from ..display.words import counted, printable
from ..errors import CorruptionDetected, DecodingError, NotEnoughResults
from ..field.field import Field
from ..reedsolomon.locate import DECODERS
from ..report import Report
from .agreement import Agreement, Decision
from .entrywise import ErrorPattern, correct
from .job import Job
from .operation import OutputBuffer
from .schemes.base import Group, Scheme

# This stands for a right result that is not in this process's memory.
_ELSEWHERE = np.empty((0, 0), np.uint8)
NOT_WAITED_FOR = "not waited for"
FAILED_THE_CHECK = "failed the check against the inputs"
FAULTY_DECODING = (
    "the decoded product fails the check against the inputs although the results passed it, so {} is at fault; "
    "run the job again"
)


@dataclass(frozen=True)
class AcceptanceRule:
    """A rule is the caller's choice of when to accept results. With `audit`, nothing is decided until all are heard."""

    verify: bool = True
    faults: int | None = None
    decoder: str = "gao"
    audit: bool = False

    @property
    def counts_on_the_code(self) -> bool:
        """Tell whether the guarantee rests on a count of wrong results, so that a worker may have only one share."""
        return not self.verify or bool(self.faults)

    def faults_allowed(self, scheme: Scheme, shares: Collection[int] | None = None) -> int:
        """Return how many results past the threshold must agree, when the given shares are expected, or else all."""
        if self.faults is not None or self.verify:
            return self.faults or 0
        shares = range(scheme.shares) if shares is None else shares
        spare = min(group.count(shares) - group.k for group in scheme.groups)
        return max(-(-spare // 2), 0)

    def verifies(self, scheme: Scheme) -> bool:
        """Tell whether a product that is accepted from all of a scheme's workers has passed a check."""
        return self.verify or self.faults_allowed(scheme) > 0

    def check(self, scheme: Scheme) -> None:
        check_choice("decoder", self.decoder, DECODERS)
        faults = None if self.faults is None else whole_number("faults", self.faults, least=0)
        if not scheme.groups and (faults or (faults is None and not self.verify)):
            remedy = "keep verify=True and leave out faults, or pass faults=0 to trust every result"
            raise ValueError(f"the {scheme.name} scheme cannot find wrong results by its code alone; {remedy}")
        spare = min((len(group.members) - group.k for group in scheme.groups), default=0)
        if faults is not None and faults > spare:
            found = f"the {scheme.name} scheme on {scheme.shares} workers has {spare}"
            raise ValueError(f"faults={faults} needs as many spare results, but {found}; add workers or lower faults")


class Acceptance:
    """An acceptance collects the results of one job. It knows shares, and not who computes them.

    Its rule must have been checked. Each share is reported to `answer`, `reject` or `erase`, which closes it. But with
    `allows_retries`, a share that failed stays pending until it is answered rightly or given up. A long correction asks
    `may_continue` whether it may go on, and tells it whether any share is still pending.
    """

    def __init__(
        self, job: Job, rule: AcceptanceRule, expected: Collection[int] | None = None, allows_retries: bool = False
    ) -> None:
        self.scheme = scheme = job.scheme
        self._job, self._rule, self.decision = job, rule, Decision.WAITING
        #: While this is set, nothing is decided until every share is closed.
        self.audits = rule.audit
        self._allows_retries = allows_retries
        self.may_continue: Callable[[bool], bool] = lambda pending: True
        self.pending = set(range(scheme.shares) if expected is None else expected)
        #: This says why each share's first attempt was wrong, as long as no later one was right.
        self.faulty: dict[int, str] = {}
        absent = () if expected is None else sorted(set(range(scheme.shares)) - self.pending)
        self._missing = dict.fromkeys(absent, "no result given")
        self._good: dict[int, Array] = {}
        self._correctable: dict[int, Array] = {}
        self._corrected: dict[int, Array] = {}
        self._correction_tried_with, self._whole_results_may_do, self._errors = 0, True, ErrorPattern(job)
        self._faults = rule.faults_allowed(scheme, self.pending)
        by_code = self._faults > 0 or not rule.verify
        self._agreements = [Agreement(job, group, self._faults, rule.decoder) for group in scheme.groups if by_code]
        if absent or by_code:
            self._decide(after_failure=True)

    @property
    def right_count(self) -> int:
        return len(self._good)

    @property
    def wanted(self) -> int:
        if self.audits:
            return max(len(self.pending), 1)
        needed = sum([agreement.needed + agreement.fewest_wrong for agreement in self._agreements])
        return max((needed or self.scheme.min_results) - len(self._good), 1)

    def shares_needed(self, expected: Collection[int], candidates: Collection[int]) -> list[int]:
        """Return the first of the candidate shares that the job would need, if all the expected ones came right."""
        return self._lacking(self._good.keys() | expected, candidates)

    def _lacking(self, have: set[int], candidates: Collection[int]) -> list[int]:
        chosen: list[int] = []
        for group in self.scheme.groups:
            shortfall = group.k + self._faults - group.count(have)
            chosen += [share for share in candidates if share in group.members][: max(shortfall, 0)]
        if not self.scheme.groups:
            for share in candidates:
                if self._decodable(have.union(chosen)):
                    break
                chosen.append(share)
        return chosen

    # ---- Arrivals ----

    def answer(self, share: int, result: object) -> str | None:
        """Take a share's result, and return why it is wrong, if it is. The array is kept, so nobody may change it."""
        self._expect([share])
        residues, flaw = self.examine(share, result)
        if flaw is None and residues is not None:
            self._good[share] = residues
            for earlier in (self.faulty, self._missing, self._correctable):
                earlier.pop(share, None)
            self.pending.remove(share)
            self._decide(after_failure=False)
        else:
            if residues is not None:
                self._correctable.setdefault(share, residues)
            self._fail([share], self.faulty, flaw or "")
        return flaw

    def examine(self, share: int, result: object) -> tuple[Array | None, str | None]:
        """Return a result as residues, if it has the shape for that, and why it is wrong, if it is. Record nothing."""
        residues, flaw = self._job.as_residues(result)
        return residues, flaw if residues is None or flaw or self._passes(share, residues) else FAILED_THE_CHECK

    def reject(self, share: int, reason: str) -> None:
        """Record that a share's worker sent something that its transport could not take as a result."""
        self._fail([share], self.faulty, reason)

    def erase(self, shares: Collection[int], reason: str) -> None:
        self._fail(list(shares), self._missing, reason)

    def give_up(self, shares: Collection[int]) -> None:
        """Stop expecting the given shares, which have failed and get no more tries."""
        self.pending.difference_update(list(shares))
        self._decide(after_failure=True)

    def end_audit(self) -> None:
        self.audits = False
        self._decide(after_failure=True)

    def correct_while_idle(self) -> None:
        if self.decision is Decision.WAITING and not self.audits and self._try_correcting():
            self.decision = Decision.ACCEPTED

    def _expect(self, shares: list[int]) -> None:
        if not self.pending.issuperset(shares):
            raise ValueError(f"one of the shares {shares} is not expected: a share is answered only once")

    def _fail(self, shares: list[int], reasons: dict[int, str], reason: str) -> None:
        self._expect(shares)
        for share in shares:
            if share not in self.faulty and share not in self._missing:
                reasons[share] = reason
        if not self._allows_retries:
            self.give_up(shares)

    def _passes(self, share: int, result: Array) -> bool:
        return not self._rule.verify or self._job.verifier.passes(share, self._job.by_lane(result))

    def _may_keep_correcting(self) -> bool:
        return self.may_continue(bool(self.pending))

    # ---- The decision ----

    def _decodable(self, shares: Collection[int]) -> bool:
        if len(shares) < (scheme := self.scheme).min_results:
            return False
        # Only a scheme without groups can be decodable over one prime and not over another.
        return all(scheme.decodable(Field(p), shares) for p in self._job.lanes.primes[: 1 if scheme.groups else None])

    def _decide(self, after_failure: bool) -> None:
        if self.decision is not Decision.WAITING or (self.audits and self.pending):
            return
        if self._agreements:
            self._decide_by_agreement()
        elif self._decodable(self._good):
            self.decision = Decision.ACCEPTED
        else:
            if after_failure or self.audits:
                self._whole_results_may_do = self._decodable(self._good.keys() | self.pending)
            if self._whole_results_may_do:
                return
            if self._try_correcting():
                self.decision = Decision.ACCEPTED
            elif not self.pending or not self._may_correct_later(recheck=after_failure):
                self.decision = Decision.FAILED

    def _decide_by_agreement(self) -> None:
        decisions = {x.review(self._good, x.group.count(self.pending)) for x in self._agreements}
        if Decision.FAILED in decisions:
            self.decision = Decision.FAILED
        elif Decision.WAITING not in decisions:
            self.decision = Decision.ACCEPTED
            for agreement in self._agreements:
                for share in agreement.wrong:
                    self.faulty[share] = "disagrees with the accepted polynomial"
                    del self._good[share]

    def _short_groups(self, shares: Collection[int]) -> list[Group]:
        return [group for group in self.scheme.groups if group.count(shares) < group.k]

    def _can_correct(self) -> bool:
        # A stated `faults` asks for whole results that agree, which corrected ones are not.
        return bool(self._correctable and self.scheme.groups and self._rule.verify and not self._faults)

    def _try_correcting(self) -> bool:
        held = self._good | self._correctable
        if not self._can_correct() or len(held) == self._correction_tried_with:
            return False
        short, corrected = self._short_groups(self._good), dict[int, Array]()
        if any(group.count(held) < group.k + 2 for group in short):
            return False
        for group in short:
            results = correct(self._job, group, held, self._rule.decoder, self._may_keep_correcting) or {}
            lacking = group.k - group.count(self._good)
            chosen = [share for share in results if share not in self._good][:lacking]
            if not chosen or not all(self._passes(share, results[share]) for share in chosen):
                # A correction that was interrupted is tried again.
                self._correction_tried_with = len(held) if self._may_keep_correcting() else 0
                return False
            corrected |= {share: results[share] for share in chosen}
        self._corrected = corrected
        for share in corrected.keys() & self.faulty.keys():
            self.faulty[share] += "; corrected entry by entry"
        return True

    def _may_correct_later(self, recheck: bool) -> bool:
        """Tell whether correcting may yet work. An honest arrival changes nothing here, so it needs no `recheck`."""
        if not self._can_correct():
            return False
        if not recheck:
            return True
        # A share that is pending may yet be answered rightly, whatever came for it before.
        wrong = {share: result for share, result in self._correctable.items() if share not in self.pending}
        for group in self._short_groups(self._good.keys() | self.pending):
            radius = (group.count(self._good.keys() | wrong.keys() | self.pending) - group.k) // 2
            if radius < 1 or self._errors.is_hopeless(wrong, group.members, radius):
                return False
        return True

    # ---- The outcome ----

    def decode(self, dtype: np.dtype[Any] | None = None) -> OutputBuffer:
        if self.decision is not Decision.ACCEPTED:
            raise self.failure()
        self._correctable.clear()
        buffer = self._job.recover(self._good | self._corrected, dtype)
        # Only the shares' numbers matter from here on, and the result needs their memory.
        self._good, self._corrected = dict.fromkeys(self._good, _ELSEWHERE), {}
        return buffer

    def confirm(self, buffer: OutputBuffer) -> Array:
        """Return the product in every lane, once it has passed the check that covers the master's own arithmetic."""
        if self._rule.verify and buffer.share not in self._good and not self._job.verifier.confirms(buffer.outputs):
            self.decision = Decision.FAILED
            raise CorruptionDetected(FAULTY_DECODING.format("this machine's memory or arithmetic"), self.report())
        return buffer.assemble()

    def report(self) -> Report:
        """Report what became of each share so far. When the code alone fails it accuses nobody, as it cannot know."""
        missing = dict.fromkeys(self.pending - self.faulty.keys(), NOT_WAITED_FOR) | self._missing
        return replace(
            self.scheme.empty_report(),
            used=tuple(sorted(self._good)),
            faulty=tuple(sorted(self.faulty)),
            missing=tuple(sorted(missing)),
            verified=self.decision is Decision.ACCEPTED and (self._rule.verify or self._faults > 0),
            reasons=dict(sorted((missing | self.faulty).items())),
            moduli=self._job.lanes.moduli,
            shares={share: int(share in self._good) for share in range(self.scheme.shares)},
        )

    def failure(
        self, if_missing: str = "pass more results", remedy: str = "", workers: Mapping[int, int] | None = None
    ) -> DecodingError:
        """Return the error that says why the results are not enough. `workers` has the first one of each share.

        Only the caller knows what would help `if_missing` results are the cause. The `remedy` follows any advice.
        """
        scheme, report = self.scheme, self.report()
        workers = {share: share for share in range(scheme.shares)} if workers is None else workers
        needed = sum(agreement.needed for agreement in self._agreements) or scheme.min_results
        demand = counted(needed, "result") + (" that agree" if self._faults else "")
        if not scheme.groups or scheme.threshold > scheme.min_results:
            demand += " that together determine every block"
        present = set(range(scheme.shares)).difference(self._missing)
        if not self._decodable(present) or any(x.group.count(present) < x.needed for x in self._agreements):
            first = min(self._missing)
            why = (self._missing[first].splitlines() or [""])[0]
            who = f"worker {workers[first]}: " if first in workers else ""
            found = f"{len(self._missing)} of {scheme.shares} workers are missing ({who}{printable(why)})"
            return NotEnoughResults(f"the product needs {demand}, but {found}; {if_missing}{remedy}", report)
        found = "the results contradict each other"
        if self.faulty:
            first, liars = min(self.faulty), [workers[share] for share in report.faulty]
            who = f"workers {liars} are" if len(liars) > 1 else f"worker {liars[0]} is"
            found = f"{who} wrong (worker {liars[0]} {printable(self.faulty[first])})"
        more = "use a scheme with spare workers" if scheme.name == "uncoded" else "add workers"
        advice = more if self._rule.verify else f"{more}, or use verify=True"
        found += f" and {len(self._missing)} are missing; {advice}{remedy}"
        return CorruptionDetected(f"the product needs {demand} out of {scheme.shares}, but {found}", report)


class Receipts(Acceptance):
    """An acceptance of results that stay on their workers, and that its owner has judged itself."""

    def __init__(self, job: Job, audit: bool = False) -> None:
        #: All the shares of any one of these sets are enough too.
        self.enough: list[set[int]] = []
        super().__init__(job, AcceptanceRule(audit=audit), allows_retries=True)

    def examine(self, share: int, result: object) -> tuple[Array | None, str | None]:
        return _ELSEWHERE, None

    def _decodable(self, shares: Collection[int]) -> bool:
        return any(some.issubset(shares) for some in self.enough) or super()._decodable(shares)

    def revoke(self, share: int) -> None:
        """Expect a share again, whose right result is out of reach."""
        del self._good[share]
        self.pending.add(share)
        self.decision = Decision.WAITING
        self._decide(after_failure=True)

    def fewest(self) -> list[int]:
        return self._lacking(set(), sorted(self._good))
