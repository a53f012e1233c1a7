"""The state machine agrees with a model that decides by brute force, for every kind of arrival order."""

import itertools

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import rsmatmul as rs
from rsmatmul.codes.acceptance import Acceptance, AcceptanceRule
from rsmatmul.codes.agreement import Decision

from tests.support.oracles import assert_same, exact_product

P = 11


def lie_on_one_polynomial(points, values, k):
    """Tell by divided differences, in Python integers, whether the values lie on one polynomial."""
    column = list(values)
    for order in range(1, k + 1):
        column = [
            (column[i + 1] - column[i]) * pow(points[i + order] - points[i], -1, P) % P for i in range(len(column) - 1)
        ]
    return not any(column)


class Arrivals(RuleBasedStateMachine):
    @initialize(
        m=st.integers(1, 3),
        spare=st.integers(0, 5),
        verify=st.booleans(),
        decoder=st.sampled_from(["gao", "berlekamp-welch"]),
        data=st.data(),
    )
    def begin(self, m, spare, verify, decoder, data):
        faults = data.draw(st.none() | st.integers(0, spare))
        self.k, self.verify, self.product = m, verify, None
        self.faults = faults if faults is not None else 0 if verify else -(-spare // 2)
        a, b = np.arange(m * 2).reshape(m, 2), np.array([[3, 1], [4, 1]])
        self.truth = exact_product(a, b, P)
        self.job = rs.PolynomialCode(m, 1, m + spare, P, points=range(m + spare)).encode(a, b)
        self.machine = Acceptance(self.job._job, AcceptanceRule(verify, faults, decoder))
        self.pending, self.errors, self.malformed = set(range(m + spare)), {}, set()

    def take(self, data):
        worker = data.draw(st.sampled_from(sorted(self.pending)))
        self.pending.remove(worker)
        return worker

    def is_open(self):
        return self.machine.decision is Decision.WAITING

    @precondition(is_open)
    @rule(data=st.data(), error=st.just((0, 0)) | st.tuples(st.integers(0, 2), st.integers(0, P - 1)))
    def answer(self, data, error):
        worker = self.take(data)
        self.errors[worker] = error
        self.machine.answer(worker, (self.job.tasks[worker]() + np.array([error])) % P)

    @precondition(is_open)
    @rule(data=st.data(), malformed=st.booleans())
    def drop_out(self, data, malformed):
        worker = self.take(data)
        if malformed:
            self.malformed.add(worker)
            self.machine.answer(worker, "nonsense")
        else:
            self.machine.erase([worker], "died")

    @precondition(lambda self: self.errors)
    @rule()
    def answer_twice(self):
        worker = min(self.errors)
        with pytest.raises(ValueError, match="only once"):
            self.machine.answer(worker, self.job.tasks[worker]())

    @precondition(lambda self: not self.is_open())
    @rule()
    def finish(self):
        liars = {worker for worker, error in self.errors.items() if any(error)}
        if self.machine.decision is Decision.FAILED:
            with pytest.raises(rs.DecodingError):
                self.machine.decode()
        elif self.verify or len(liars) <= self.faults:
            if self.product is None:  # decoding lets go of the results
                (self.product,) = self.machine.confirm(self.machine.decode())
            assert_same(self.product, self.truth)
            assert set(self.machine.report().faulty) == liars | self.malformed

    def most_that_agree(self):
        for size in range(len(self.errors), self.k, -1):
            for workers in itertools.combinations(sorted(self.errors), size):
                entries = zip(*(self.errors[worker] for worker in workers), strict=True)
                if all(lie_on_one_polynomial(workers, values, self.k) for values in entries):
                    return size
        return min(len(self.errors), self.k)

    def would_succeed(self, more):
        """Tell whether the job succeeds if so many more results come, as helpful as can be."""
        held = len(self.errors) + more
        if not self.verify:
            agreeing = self.most_that_agree() + more
            return agreeing >= self.k + self.faults and 2 * (held - agreeing) <= held - self.k
        honest = sum(not any(error) for error in self.errors.values())
        if honest + more >= self.k + self.faults:
            return True
        # Entry-by-entry repair, which is only tried once whole results cannot suffice.
        worst = max((sum(bool(error[i]) for error in self.errors.values()) for i in range(2)), default=0)
        return not self.faults and honest + len(self.pending) < self.k and 2 * worst <= held - self.k

    @invariant()
    def decides_at_the_first_moment(self):
        if self.would_succeed(0):
            assert self.machine.decision is Decision.ACCEPTED
        elif self.would_succeed(len(self.pending)):
            assert self.machine.decision is Decision.WAITING
        else:
            assert self.machine.decision is Decision.FAILED


TestArrivals = Arrivals.TestCase
TestArrivals.settings = settings(max_examples=10 * settings().max_examples, stateful_step_count=14)
