"""The dealer on simulated workers, with a clock that the test turns."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsmatmul.codes.acceptance import Receipts
from rsmatmul.codes.agreement import Decision
from rsmatmul.codes.dealing import Dealer, Dealt
from rsmatmul.codes.holdings import Holdings
from rsmatmul.codes.job import Job
from rsmatmul.codes.matrix_product import MatrixProduct
from rsmatmul.codes.scheduler import AttemptOutcome, Reputation, Scheduler
from rsmatmul.codes.schemes import dealt_scheme, make_scheme
from rsmatmul.field.lanes import Lanes

TICK = 0.05


class World:
    """Workers do their shares in order. One whose `fate` is (n, how) does n rightly, and then lies, dies or freezes.

    Two steps run at a time, and the owner is `away` after each.
    """

    def __init__(self, seconds, needed, fates=None, away=0, name="polynomial", holdings=None, strikes=None):
        self.seconds, self.fates, self.away = seconds, fates or {}, away
        self.scheme = dealt_scheme(make_scheme(name, (needed, 1), None), len(seconds))
        self.reputation = Reputation(strikes)
        self.dealer = Dealer(self.reputation, holdings)
        self.now, self.steps, self.queues, self.began = 0.0, [], defaultdict(list), {}
        self.right, self.sent, self.most_in_hand = Counter(), Counter(), 0
        self.joined = set()

    def deal(self, away=0):
        for job in itertools.chain(*self.steps):
            job.take_back()
        for worker, queue in self.queues.items():
            if queue and queue[0].attempt not in queue[0].job.open:
                self.began[worker] = self.now
            queue[:] = [dealt for dealt in queue if dealt.attempt in dealt.job.open]
        steps = [dict.fromkeys(step, 1) for step in self.steps]
        for dealt in self.dealer.deal(steps, range(len(self.seconds)), self.now, away):
            worker = dealt.attempt.worker
            assert worker not in self.reputation.liars | dealt.job.failed.keys()
            self.began[worker] = self.began[worker] if self.queues[worker] else self.now
            self.queues[worker].append(dealt)
            self.sent[worker] += 1
            self.joined.add((dealt.job, worker))
            self.most_in_hand = max(self.most_in_hand, len(self.queues[worker]))

    def fate(self, worker):
        after, how = self.fates.get(worker, (math.inf, None))
        return how if self.right[worker] >= after else None

    def step(self):
        busy = [worker for worker, queue in self.queues.items() if queue and self.fate(worker) != "frozen"]
        at, worker = min(((self.began[x] + self.seconds[x], x) for x in busy), default=(math.inf, None))
        self.now = max(self.now, min(at, self.now + TICK))
        if at <= self.now:
            (job, attempt), self.began[worker] = self.queues[worker].pop(0), at
            if how := self.fate(worker):
                job.fail(attempt, AttemptOutcome(how, "as fated"))
            else:
                job.answer(attempt, None, at)
                self.dealer.record_answer(Dealt(job, attempt), at)
                self.right[worker] += 1
        self.deal()

    def run(self, count=1, jobs=1):
        """Return whether all steps, of so many jobs each, were accepted."""
        job = Job(MatrixProduct((self.scheme.m, 1), (1, 1), self.scheme), Lanes([65537]), ())
        for number in range(count):
            while len(self.steps) < min(2, count - number):
                self.steps.append([Scheduler(Receipts(job), self.reputation, math.inf) for _ in range(jobs)])
                self.deal(self.away)
            while not all(x.is_over for x in self.steps[0]):
                assert self.now < 10_000, "it hangs"
                self.step()
            if any(x.acceptance.decision is Decision.FAILED for x in self.steps.pop(0)):
                return False
            self.deal(self.away)
            self.now += self.away * (number < count - 1)
        return True


def ideal(seconds, shares):
    return shares / sum(1 / x for x in seconds)


paces = st.lists(st.sampled_from([0.1, 0.2, 0.3, 0.6, 5]), min_size=1, max_size=5)
fates = st.dictionaries(st.integers(0, 4), st.tuples(st.integers(0, 9), st.sampled_from(["wrong", "dead", "frozen"])))


steps_and_jobs = st.tuples(st.integers(1, 3), st.integers(1, 3))


@given(paces, st.integers(6, 12), fates, st.integers(0, 4), steps_and_jobs, st.booleans(), st.booleans())
def test_one_honest_worker_is_enough(seconds, needed, fates, honest, counts, is_coded, is_stored):
    fates.pop(honest % len(seconds), None)
    world = World(seconds, needed, fates, 0, "polynomial" if is_coded else "uncoded", Holdings() if is_stored else None)
    assert world.run(*counts)
    assert world.most_in_hand <= 2


@given(paces, st.lists(st.tuples(st.integers(0, 2), st.sampled_from(["wrong", "dead"])), min_size=5, max_size=5))
def test_it_fails_once_no_worker_is_left(seconds, fates):
    assert not World(seconds, 12, dict(enumerate(fates))).run()


@given(paces, st.integers(6, 40))
def test_a_job_ends_as_soon_as_any_dealing_could_end_it(seconds, needed):
    world = World(seconds, needed)
    assert world.run()
    assert world.now <= np.sort(np.outer(seconds, np.arange(1, needed + 1)), None)[needed - 1] + max(min(seconds), TICK)


@pytest.mark.parametrize(("away", "most"), [(0, 1.01), (0.4, 1.07)])
def test_no_worker_rests_between_jobs_even_while_the_owner_is_away_half_the_time(away, most):
    seconds = [0.1, 0.2, 0.3, 0.6]
    world = World(seconds, 16, away=away)
    assert world.run(40)
    assert world.now < most * ideal(seconds, 16 * 40)


@pytest.mark.parametrize("seconds", [[0.1] * 4, [0.1, 0.2, 0.3, 0.6], [0.6, 0.3, 0.2, 0.1]])
@pytest.mark.parametrize("steps", [1, 5])
def test_workers_keep_to_jobs_of_their_own_and_still_end_together(seconds, steps):
    world = World(seconds, 6)
    assert world.run(steps, jobs=22)
    assert world.now < 1.02 * ideal(seconds, 6 * 22 * steps)
    assert len(world.joined) <= (22 + 2 * len(seconds)) * steps


def test_a_worker_has_its_next_share_while_it_computes_but_not_one_that_would_come_too_late():
    world = World([0.1, 0.1, 1], 30)
    assert world.run()
    assert (world.most_in_hand, world.sent[2]) == (2, 2)


@pytest.mark.parametrize(("fates", "is_asked"), [({}, False), ({0: (1, "dead")}, True), ({0: (1, "frozen")}, True)])
def test_a_liar_of_earlier_calls_is_asked_only_if_the_others_get_nowhere(fates, is_asked):
    world = World([0.1, 0.1], 6, fates, strikes={1: 2})
    assert world.run()
    assert bool(world.sent[1]) == is_asked


def test_stored_shares_move_to_the_fast_worker_and_then_stay():
    holdings, seconds, counts = Holdings(), [0.1, 1, 1], []
    holdings.first_holders(range(3), 18)
    for _ in range(9):
        world = World(seconds, 12, holdings=holdings)
        assert world.run()
        holdings.end_query()
        counts.append([len(holdings.of(worker)) for worker in range(3)])
    assert world.now < 1.1 * ideal(seconds, 12)
    assert counts[-1] == counts[2]
    assert (counts[-1][0] in (10, 11, 12), counts[-1][1:]) == (True, [6, 6])


def test_a_short_query_sends_no_stored_share_but_to_a_worker_that_has_too_few():
    holdings = Holdings()
    holdings.first_holders(range(2), 18)
    for _ in range(20):
        assert World([0.0001, 0.005, 0.0001], 12, holdings=holdings).run()
    assert [len(holdings.of(worker)) for worker in range(3)] == [9, 9, 6]
