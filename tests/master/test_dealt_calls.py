"""Calls whose split needs more results than there are workers, and calls with a worker that has lied."""

import json
from collections import Counter

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.adversary import BitFlip, Crash, Delay, Garbage, Hang
from rsmatmul.codes import dealing
from rsmatmul.codes.schemes import SCHEMES
from rsmatmul.engine import plan
from rsmatmul.field.elementwise import narrowest
from rsmatmul.field.kernels import memory
from rsmatmul.health import HealthLog
from rsmatmul.master import choosing, dispatcher, surveyor
from rsmatmul.planning import model

from tests.secrecy.views import recorded_tasks
from tests.support.harness import complain, peak_of, until
from tests.support.tiling import KINDS, cut_into, operands, true_product

A, B = np.random.default_rng(4).integers(-999, 999, (2, 24, 24))


def job(a=A, b=B, **keywords):
    product, report = rs.matmul(a, b, return_report=True, **{"split": (3, 3), "workers": 3} | keywords)
    assert np.array_equal(product, a @ b % keywords["modulus"] if "modulus" in keywords else a @ b)
    return report


@pytest.fixture(scope="module")
def processes():
    with rs.ProcessCluster(3) as cluster:
        yield cluster


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("split", [(3, 3), (1, 5), (5, 1)])
def test_any_scheme_is_dealt(processes, scheme, split):
    assert job(cluster=processes, scheme=scheme, split=split, inject={0: Hang(), 2: Garbage()}).used == (1,)


@pytest.mark.parametrize("keywords", [{"modulus": 2}, {"modulus": 11}, {"modulus": 17}, {"split": (1, 1), "inner": 3}])
def test_a_field_with_few_points_and_a_split_of_the_terms(keywords):
    assert job(inject={1: BitFlip(), 2: Crash()}, **keywords).used == (0,)


def test_the_report_and_the_progress_say_who_did_what():
    events = []
    report = job(inject={1: Hang()}, progress=events.append)
    assert (report.shares[1], sum(report.shares.values()), report.threshold, report.workers) == (0, 9, 9, 3)
    assert Counter(event.worker for event in events) == +Counter(report.shares)
    assert [(event.results, event.results_needed) for event in events] == [(count, 9) for count in range(1, 10)]
    assert {worker: len(times) for worker, times in report.accepted_at.items()} == +Counter(report.shares)
    assert ("9 results from 3 workers" in str(report), str(events[0]).startswith("[1/9]")) == (True, True)
    assert json.loads(json.dumps(report.to_dict())) == report.to_dict()


def test_the_timeline_marks_each_result():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes = job(inject={0: Hang(), 1: Hang()}).plot(figure.subplots())
    assert [label.get_text() for label in axes.get_yticklabels()] == ["0: 0 results", "1: 0 results", "2: 9 results"]
    assert [y for (_, y), _ in axes.collections[-1].get_segments()] == [1.7] * 9


def test_the_last_event_says_that_all_tiles_are_done(processes):
    events = []
    with cut_into(12, 24, 8):
        job(cluster=processes, progress=events.append, inject={0: Delay(0.01)})
    assert (events[-1].tiles_done, events[-1].tiles) == (6, 6)


def test_an_audit_hears_every_worker():
    assert job(inject={2: (Delay(0.2), Garbage())}, audit=True).faulty == (2,)


@pytest.mark.parametrize(
    ("keywords", "why"),
    [
        ({"verify": False}, "verify=False counts a liar as one error"),
        ({"verify": False, "faults": 0}, "verify=False counts"),
        ({"faults": 1}, "faults=1 counts a liar as one error"),
        ({"secret": "b"}, "several shares could cancel their masks"),
        ({"split": (91, 91)}, "at most 8192 shares"),
        ({"split": (10**30, 2)}, "at most 8192 shares"),
    ],
)
def test_what_cannot_keep_its_guarantee_is_refused(keywords, why):
    with pytest.raises(ValueError, match=why):
        job(**keywords)


@pytest.mark.parametrize(
    ("inject", "error", "words"),
    [
        ([Garbage()] * 3, rs.CorruptionDetected, "but 0 came, and every worker has lied"),
        ([Garbage(), Crash(), Crash()], rs.NotEnoughResults, r"worker 0: .*failed the check.*\n.*worker 1: .*crash"),
        ([Garbage(), Hang(), Crash()], rs.NotEnoughResults, "allow more time"),
    ],
)
def test_without_an_honest_worker_it_raises(inject, error, words):
    with pytest.raises(error, match=words):
        job(inject=dict(enumerate(inject)), timeout=0.3 if Hang() in inject else None)


@pytest.mark.parametrize("split", [(4, 4), (1, 12)])
def test_it_keeps_the_budget(processes, split):
    a, out = np.random.default_rng(0).standard_normal((500, 500)), np.empty((500, 500))
    keywords = {"cluster": processes, "split": split, "memory": 20e6, "out": out, "return_report": True}
    (_, report), peak = peak_of(rs.matmul, a, a, **keywords)
    assert (peak <= 20e6, report.tiles > 1, np.array_equal(out, rs.matmul(a, a))) == (True, True, True)


def test_a_side_that_is_not_split_is_sent_once_and_then_dropped(processes):
    with recorded_tasks() as tasks:
        job(cluster=processes, split=(1, 8), inject={0: Hang(), 1: Hang()})
    assert [task.shares[0] is not None for task in tasks[2]].count(True) == 1
    job(cluster=processes, split=(1, 1), audit=True)
    assert [link.cached for link in processes._transport.links] == [set()] * 3


def test_a_worker_keeps_the_stored_shares_of_others_only_while_it_needs_them(processes):
    def held_after(queries, **keywords):
        for _ in range(queries):
            assert np.array_equal(stored.matmul(B, **keywords), A @ B)
        job(cluster=processes, split=(1, 1), audit=True)  # Every worker has then heard what to drop.
        return len(processes._transport.links[0].cached)

    alone, idle = {"inject": {1: Hang(), 2: Hang()}}, {"inject": {0: Hang()}}
    with processes.store(A, split=(12, 1)) as stored:
        assert [held_after(0), held_after(1, **alone), held_after(1, **alone), held_after(9, **idle)] == [6, 6, 12, 6]


# ---- Lanes that are dealt apart ----


@pytest.fixture
def cuts_lanes(monkeypatch):
    monkeypatch.setattr(dealing, "_LEAST_CUT_WORK", 1)
    monkeypatch.setattr(surveyor, "make_plan", plan.make_plan.__wrapped__)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("split", [(4, 1), (1, 5), (2, 3)])
def test_lanes_that_are_dealt_apart_give_the_true_product(processes, cuts_lanes, kind, split):
    a, b, keywords = operands(kind, 9, 7, 10)
    inject = {0: Hang(), 2: Garbage()}
    product, report = rs.matmul(a, b, cluster=processes, split=split, inject=inject, return_report=True, **keywords)
    assert np.array_equal(product, true_product(a, b, **keywords))
    assert (report.shares[1] > report.threshold) == (len(report.moduli) > 1)


@pytest.mark.parametrize("dtype", [np.int64, np.uint16])
@pytest.mark.parametrize("split", [(4, 1), (5, 1)])
def test_the_matrices_of_a_stack_are_dealt_apart(processes, cuts_lanes, split, dtype):
    report = job(A.reshape(3, 24, 8), B.reshape(3, 8, 24), cluster=processes, split=split, modulus=65521, dtype=dtype)
    assert sum(report.shares.values()) == 3 * report.threshold


def test_lanes_that_are_dealt_apart_send_the_unsplit_side_about_once_and_drop_it(processes, cuts_lanes):
    a, b, _ = operands("floats", 4, 200, 200)
    report = rs.matmul(a, b, cluster=processes, split=(4, 1), return_report=True)[1]
    residues = b.size * sum(narrowest(p).itemsize for p in report.moduli)
    assert report.bytes_sent < 2.5 * residues  # In one job, it would be all three times.
    job(cluster=processes, split=(1, 1), audit=True)
    assert [link.cached for link in processes._transport.links] == [set()] * 3


def test_faulting_in_never_overwrites_lanes_that_are_decoded(processes, cuts_lanes, monkeypatch):
    def slowly(stacks):
        """Write to all of each stack again and again, for as long as the master asks for more."""
        while True:
            yield from real(stacks)

    (a, b, _), real = operands("scattered floats", 9, 7, 10), memory.faulting_in
    monkeypatch.setattr(memory, "faulting_in", slowly)
    monkeypatch.setattr(dispatcher, "IDLE_SECONDS", 0)
    product = rs.matmul(a, b, cluster=processes, split=(4, 1), inject={0: Hang(), 1: Hang()})
    assert np.array_equal(product, true_product(a, b))


def test_the_progress_counts_the_results_of_all_lanes(processes, cuts_lanes):
    a, b, _ = operands("floats", 9, 7, 10)
    rs.matmul(a, b, cluster=processes, split=(4, 1), progress=(events := []).append)
    needed = events[0].results_needed
    assert sorted({event.results for event in events}) == [*range(1, needed + 1)]
    assert (needed > 4, events[-1].results, events[-1].tiles_done) == (True, needed, 1)


def test_a_worker_that_fails_in_one_lane_gets_no_other(processes, cuts_lanes, tmp_path):
    def once_it_has_failed(result):
        until((tmp_path / "heard").exists)
        return result

    (a, b, _), inject = operands("floats", 9, 7, 10), {0: complain, 1: once_it_has_failed, 2: Hang()}
    with recorded_tasks() as tasks:
        rs.matmul(a, b, cluster=processes, split=(4, 1), inject=inject, progress=lambda _: (tmp_path / "heard").touch())
    assert len({task.moduli for task in tasks[0]}) == 1 < len({task.moduli for task in tasks[1]})
    with pytest.raises(rs.NotEnoughResults, match=r"(?s)(.*out of .*?luck){3}"):
        rs.matmul(a, b, cluster=processes, split=(4, 1), inject=dict.fromkeys(range(3), complain))


def test_tiles_whose_lanes_are_dealt_apart_keep_the_budget(processes, cuts_lanes):
    a, out = np.random.default_rng(0).standard_normal((500, 500)), np.empty((500, 500))
    keywords = {"cluster": processes, "split": (4, 1), "memory": 20e6, "out": out, "return_report": True}
    (_, report), peak = peak_of(rs.matmul, a, a, **keywords)
    assert (peak <= 20e6, report.tiles > 1, np.array_equal(out, rs.matmul(a, a))) == (True, True, True)


# ---- The default split ----


@pytest.fixture
def slow_workers(monkeypatch):
    """Make the planner take the tests' products for large ones."""
    for name, value in {"BYTE_RATE": 1e4, "_PACKING_ROWS": 0, "_PACKING_COLUMNS": 0}.items():
        monkeypatch.setattr(model, name, value)
    monkeypatch.setattr(choosing, "sooner_dealt", model.sooner_dealt.__wrapped__)


def is_dealt(**keywords):
    report = job(split=None, **keywords)
    return report.threshold > report.workers


def test_a_small_call_is_not_dealt_and_a_large_one_is(processes):
    a = np.random.default_rng(0).standard_normal((1000, 1000))
    product, report = rs.matmul(a, a, cluster=processes, return_report=True)
    assert (is_dealt(cluster=processes), report.threshold > 3, np.array_equal(product, rs.matmul(a, a))) == (0, 1, 1)


@pytest.mark.parametrize(
    "keywords", [{"verify": False}, {"faults": 1}, {"secret": "a"}, {"audit": True}, {"scheme": "mds"}, {"workers": 1}]
)
def test_a_call_that_counts_on_one_share_each_keeps_that(processes, slow_workers, keywords):
    assert (is_dealt(cluster=processes), is_dealt(cluster=processes, **keywords), is_dealt()) == (True, False, False)


def test_a_stored_operand_that_was_dealt_by_default_still_serves_the_code_alone(processes, slow_workers):
    with processes.store(A) as stored, processes.store(A, split=(8, 1)) as by_choice:
        for keywords, is_dealt in (({}, True), ({"verify": False, "inject": {0: Garbage()}}, False)):
            product, report = stored.matmul(B, return_report=True, **keywords)
            assert (np.array_equal(product, A @ B), report.threshold > 3) == (True, is_dealt)
        with pytest.raises(ValueError, match="verify=False counts a liar as one error"):
            by_choice.matmul(B, verify=False)


# ---- Liars ----


@pytest.mark.parametrize("keywords", [{}, {"split": (2, 1)}, {"split": (3, 1), "retries": 1}])
def test_a_liar_gets_no_more_of_its_call(keywords):
    with cut_into(6, 24, 6), recorded_tasks() as tasks:
        report = job(inject={0: Garbage()}, **keywords)
    assert (report.faulty, report.tiles, len(tasks[0]) <= 2) == ((0,), 16, True)


def test_a_job_that_cannot_do_without_a_liar_still_asks_it():
    with cut_into(12, 24, 24):
        assert job(split=(2, 2), workers=8, inject=dict.fromkeys(range(8), BitFlip())).tiles == 2


def test_a_job_that_is_stalled_asks_a_worker_that_has_lied():
    with rs.ThreadCluster(2) as cluster:
        cluster._transport.health.judge([(1, "wrong")], ())
        assert job(cluster=cluster, split=(1, 1), workers=2, inject={0: Hang()}, timeout=2).used == (1,)


def test_a_liar_sits_out_ever_more_calls_and_is_forgiven_when_it_is_right():
    log, asked = HealthLog(), []
    for call in range(260):
        if 0 not in log.benched():
            asked.append(call)
        log.judge([(0, "wrong" if call < 250 else "right")] * (asked[-1] == call), ())
    assert asked == [0, 2, 6, 14, 30, 62, 126, 190, *range(254, 260)]


def test_an_injected_lie_is_not_held_against_a_worker(processes):
    job(cluster=processes, split=(1, 1), inject={0: Garbage(), 1: Delay(0.2), 2: Hang()})
    assert processes._transport.health.benched() == {}
