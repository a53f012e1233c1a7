"""The planner and the simulator agree with the real schemes, and with closed forms."""

import itertools
import math
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsmatmul as rs
from rsmatmul.codes.schemes import SCHEMES, make_scheme
from rsmatmul.field.field import Field
from rsmatmul.planning.model import CostModel, best_dealt_split
from rsmatmul.planning.simulation import _decodable_at

from tests.support.harness import ROOT
from tests.support.oracles import seeds

BIG = (4000, 4000)


@given(shape=st.tuples(*[st.integers(1, 40)] * 3), workers=st.integers(1, 30))
def test_the_default_split_is_the_planners(shape, workers):
    a, b = np.ones(shape[:2], int), np.ones(shape[1:], int)
    report = rs.matmul(a, b, workers=workers, modulus=65537, audit=True, return_report=True)[1]
    chosen = rs.plan(a.shape, b.shape, workers, modulus=65537)
    assert (chosen.split, chosen.threshold, chosen.bytes_sent) == (report.split, report.threshold, report.bytes_sent)


@given(workers=st.integers(20, 8192), stragglers=st.integers(0, 6), liars=st.integers(0, 6), verify=st.booleans())
def test_a_plan_survives_what_it_was_asked_to(workers, stragglers, liars, verify):
    chosen = rs.plan(BIG, BIG, workers, stragglers=stragglers, liars=liars, verify=verify)
    assert chosen.threshold == math.prod(chosen.split) <= workers - stragglers - liars * (2 - verify)


def test_memory_is_a_hard_limit():
    assert rs.plan(BIG, BIG, 17, stragglers=1, liars=0, modulus=65537, memory=36e6).bytes_per_worker == 36_000_000
    with pytest.raises(ValueError, match="at least 36,000,000 bytes"):
        rs.plan(BIG, BIG, 17, stragglers=1, liars=0, modulus=65537, memory=35e6)


def test_sizes_may_be_text_and_operands_are_no_shapes():
    assert rs.plan(BIG, BIG, 17, memory="2GB") == rs.plan(BIG, BIG, 17, memory=math.inf)
    with pytest.raises(TypeError, match=r"a\.shape"):
        rs.plan(np.ones((2, 2), int), np.ones((2, 2), int), 6)
    assert rs.plan((9, 9), 9, 5) == rs.plan((9, 9), (9,), 5)


def test_masters_share_the_traffic_until_a_workers_link_is_the_limit():
    keywords = {"stragglers": 1, "liars": 0, "modulus": 65521, "rate": 5e8, "bandwidth": 12.5e6, "tail": 0}
    one, many, more = (rs.plan((2000, 2000), (2000, 2000), 17, masters=k, **keywords) for k in (1, 17, 34))
    assert (many.pays, many.split, many.masters) == (True, (4, 4), 17)
    assert many.expected_seconds / many.uncoded_seconds < 0.75 < one.expected_seconds / one.uncoded_seconds
    assert one.expected_seconds - one.master_seconds == pytest.approx(1 + (17 * 4e6 + 5e5) / 12.5e6, rel=0.01)
    assert 1 + 4.5e6 / 12.5e6 < many.expected_seconds < more.expected_seconds
    with pytest.raises(ValueError, match="masters must be at least 1"):
        rs.plan(BIG, BIG, 17, masters=0)


def test_a_stored_operands_plan_has_the_traffic_of_a_real_product():
    a, b = np.ones((600, 300), int), np.ones((300, 2), int)
    chosen = rs.plan(a.shape, b.shape, 5, modulus=65521, stored=True)
    with rs.ThreadCluster(5) as cluster, cluster.store(a, modulus=65521, split=chosen.split) as stored:
        assert stored.matmul(b, audit=True, return_report=True)[1].bytes_sent == chosen.bytes_sent
    larger = rs.plan((60_000, 300), b.shape, 5, modulus=65521, stored=True)
    assert larger.master_seconds < rs.plan((60_000, 300), b.shape, 5, modulus=65521).master_seconds / 50


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"dtype": object}, "not object"),
        ({"dtype": "U3", "modulus": 7}, "not <U3"),
        ({"dtype": np.clongdouble}, "at most 64 bits"),
        ({"dtype": float, "modulus": 7}, "needs integers"),
        ({"stored": "a"}, "stored"),
    ],
)
def test_a_plan_refuses_what_it_cannot_model(keywords, words):
    with pytest.raises(TypeError, match=words):
        rs.plan(BIG, BIG, 5, **keywords)


KINDS = {name: {"dtype": name} for name in ("float64", "float32", "int8")} | {"mod 65521": {"modulus": 65521}}


def square_plan(kind, product, size, workers=5, **keywords):
    columns = 64 if "64" in product else 1 if "vector" in product else size
    return rs.plan((size, size), (size, columns), workers, stored="whole" not in product, **KINDS[kind], **keywords)


def table_rows(page, pattern):
    rows = re.findall(rf"^\| {pattern} \|$", (ROOT / "docs" / page).read_text(), re.MULTILINE)
    assert len(rows) == 3 * len(KINDS)
    return rows


# The master's CPU time over NumPy's, by benchmarks/handing_out.py on a Zen 3, to which the planner is fitted. The cells
# are for processes, Open MPI and remote workers, at the sizes 1024; 2048; and 4096.
MEASURED = {
    ("float64", "whole"): "1.1; 0.52; 0.36 | 1.2; 0.58; 0.43 | 6; 2.5",
    ("float64", "stored, times 64 columns"): "1.5; 0.54; 0.25 | 1.7; 0.71; 0.33 | 5.4; 2.2",
    ("float64", "stored, times a vector"): "12; 3.2; 0.62 | 13; 3.5; 0.67 | 26; 5.8",
    ("float32", "whole"): "2.7; 0.83; 0.47 | 2.9; 1; 0.58 | 8.8; 4",
    ("float32", "stored, times 64 columns"): "2.5; 0.99; 0.37 | 2.7; 1.2; 0.5 | 7.2; 3.5",
    ("float32", "stored, times a vector"): "28; 8.7; 1.5 | 29; 9.1; 1.6 | 43; 14",
    ("int8", "whole"): "0.36; 0.16; 0.068 | 0.42; 0.15; 0.084 | 1; 0.5",
    ("int8", "stored, times 64 columns"): "0.72; 0.28; 0.11 | 0.73; 0.29; 0.13 | 1.5; 0.67",
    ("int8", "stored, times a vector"): "10; 1.9; 0.39 | 11; 2.2; 0.39 | 22; 3.7",
    ("mod 65521", "whole"): "0.18; 0.068; 0.034 | 0.2; 0.09; 0.048 | 0.69; 0.33",
    ("mod 65521", "stored, times 64 columns"): "0.6; 0.17; 0.061 | 0.59; 0.18; 0.066 | 1.2; 0.42",
    ("mod 65521", "stored, times a vector"): "9.8; 1.7; 0.4 | 9.4; 1.8; 0.4 | 18; 3.4",
}


def test_the_verdicts_agree_with_the_measured_ratios_that_are_far_from_break_even():
    for (kind, product), cells in MEASURED.items():
        for cell, is_remote in zip(cells.split(" | "), (False, False, True), strict=True):
            for size, ratio in zip((1024, 2048, 4096), map(float, cell.split("; ")), strict=False):
                stragglers_and_liars = {"stragglers": 1, "liars": int(product == "whole")}
                chosen = square_plan(kind, product, size, remote=is_remote, **stragglers_and_liars)
                assert 0.5 < ratio < 2.5 or chosen.spares_master == (ratio < 1), (kind, product, size)


def test_the_manual_has_the_planners_sizes():
    sizes = [round(step * 10**power) for power in range(2, 7) for step in (1, 1.5, 2, 3, 5, 7)]

    def least_size(holds):
        always = list(itertools.takewhile(holds, reversed(sizes)))
        return f"{always[-1]:,}" if always else "-"

    def is_sooner(chosen):
        return chosen.expected_seconds < chosen.alone_seconds

    for kind, product, cells in table_rows("choosing.md", rf"({'|'.join(KINDS)}) \| ([^|]*) \| (.*)"):
        plan = partial(square_plan, kind, product)
        spared = [least_size(lambda n, r=remote, p=plan: p(n, remote=r).spares_master) for remote in (False, True)]
        sooner = [
            least_size(lambda n, b=bandwidth, p=plan: is_sooner(p(n, 18, remote=True, bandwidth=b)))
            for bandwidth in (1.25e7, 1.25e8, 1.25e9)
        ]
        on_a_gpu = least_size(lambda n, p=plan: is_sooner(p(n, 1, remote=True, device="cuda")))
        assert cells.split(" | ") == [*spared, *sooner, on_a_gpu]


def test_the_plan_says_when_coding_does_not_pay():
    assert "will not pay" in str(rs.plan((100, 100), (100, 100), 8))
    assert rs.plan(BIG, BIG, 17, stragglers=1, liars=0, rate=1e8).pays


@pytest.mark.parametrize(("scheme", "workers", "k", "n"), [("polynomial", 20, 16, 20), ("uncoded", 20, 16, 16)])
def test_the_closed_form_for_order_statistics(scheme, workers, k, n):
    run = rs.simulate((4, 4), workers, scheme=scheme, shift=2, tail=0.5, trials=40_000)
    rates = range(n - k + 1, n + 1)
    deviation = math.sqrt(sum(1 / rate**2 for rate in rates) / 40_000)
    assert run.mean == pytest.approx(2 + sum(1 / rate for rate in rates), abs=5 * deviation)
    done = 1 - math.exp(-2)
    late = sum(math.comb(n, i) * done**i * (1 - done) ** (n - i) for i in range(k))
    assert run.miss_probability(4) == pytest.approx(late, abs=0.01)


@given(name=st.sampled_from(list(SCHEMES)), split=st.tuples(st.integers(1, 3), st.integers(1, 3)), seed=seeds)
def test_the_simulator_stops_when_the_real_decoder_could(name, split, seed):
    scheme = make_scheme(name, split, 17)
    arrivals = np.random.default_rng(seed).permutation(scheme.workers)
    moment = next(t for t in range(17) if scheme.decodable(Field(2**61 - 1), set(np.flatnonzero(arrivals <= t))))
    assert _decodable_at(scheme, arrivals[None].astype(float))[0] == moment


def test_the_masters_link_and_decoding_are_counted():
    link = {"share_bytes": 10, "result_bytes": 30, "bandwidth": 10, "decode_seconds": 0.5, "trials": 3}
    # The first share is out at 1 s and done at 6 s; then four results take 3 s each.
    assert rs.simulate((2, 2), 6, times=[5], **link).mean == 18.5
    assert rs.simulate((2, 2), 6, scheme="uncoded", times=[5], **link).mean == 18


def test_seeds_measured_times_and_ten_thousand_workers():
    first, again, other = (rs.simulate((90, 90), 10_000, trials=50, seed=seed).latencies for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert rs.simulate((1, 1), 2, times=[1, math.inf]).miss_probability(9) == pytest.approx(0.25, abs=0.02)
    with pytest.raises(ValueError, match="10000 workers"):
        rs.simulate((2, 2), 10_001)


def test_gpu_workers_make_floats_sooner_and_leave_the_master_and_the_lone_machine_as_they_are():
    for keywords in ({"dtype": "float64"}, {"dtype": "float32"}, {"modulus": 65521}):
        on_cpu, on_gpu = (
            rs.plan((30_000, 30_000), (30_000, 30_000), 1, **keywords, device=device) for device in ("cpu", "cuda")
        )
        assert (on_gpu.master_seconds, on_gpu.alone_seconds) == (on_cpu.master_seconds, on_cpu.alone_seconds)
        assert on_gpu.expected_seconds < on_gpu.alone_seconds < on_cpu.expected_seconds
    with pytest.raises(ValueError, match="device must be"):
        rs.plan((4, 4), (4, 4), 3, device="gpu")


# ---- Unequal workers ----

SPEEDS = [1, 1 / 2, 1 / 3, 1 / 6]


def test_a_plan_for_unequal_workers_deals_where_that_is_sooner():
    keywords = {"workers": 4, "modulus": 65521, "rate": 1e9, "tail": 0, "stragglers": 0}
    dealt, harmed = (rs.plan((4000, 4000), (4000, 4000), speeds=SPEEDS[::-1], liars=x, **keywords) for x in (0, 2))
    assert harmed.expected_seconds / dealt.expected_seconds == pytest.approx(2 / 1.5, rel=0.02)
    assert (dealt.threshold > 4, "dealt to 4 workers" in str(dealt)) == (True, True)
    assert 1 < dealt.expected_seconds / (4000**3 / 1e9 / sum(SPEEDS)) < 1.15
    assert rs.plan((40, 40), (40, 40), speeds=SPEEDS, **keywords).threshold <= 4
    for more in ({"verify": False}, {"secret": "a"}, {"masters": 2}):
        assert rs.plan((4000, 4000), (4000, 4000), speeds=SPEEDS, **keywords, **more).threshold <= 4


def test_a_few_remote_hosts_are_dealt_rows_and_fewer_shares_where_jobs_overlap():
    whole = CostModel(16384, 16384, 16384, entry_bytes=2, is_remote=True)
    tile = whole.for_one_tile(1 << 31, np.inf)
    (m, n), alone, overlapped = (
        best_dealt_split(model, 3, 65521) for model in (whole, replace(tile, is_overlapped=False), tile)
    )
    assert (m >= 24, n, np.prod(overlapped) < np.prod(alone)) == (True, 1, True)


def test_with_one_share_each_the_slowest_worker_that_is_needed_decides():
    keywords = {"workers": 4, "verify": False, "stragglers": 2, "liars": 0, "rate": 1e6, "tail": 0}
    equal, unequal = (rs.plan((999, 999), (999, 999), speeds=x, **keywords) for x in ([1] * 4, [0.1, 1, 0.8, 0.1]))
    assert unequal.expected_seconds / equal.expected_seconds == pytest.approx(1 / 0.8, rel=0.01)
    assert rs.simulate((2, 1), 4, speeds=SPEEDS, tail=0, trials=3).mean == 2


@pytest.mark.parametrize("scheme", ["polynomial", "random"])
def test_dealing_is_simulated_as_workers_that_never_rest(scheme):
    finishes = sorted(count / speed for speed in SPEEDS for count in range(1, 26))
    assert rs.simulate((5, 5), 4, scheme=scheme, speeds=SPEEDS, tail=0, trials=3).mean == pytest.approx(finishes[24])


def test_simulated_dealing_is_bound_by_the_link_and_survives_dead_workers():
    assert rs.simulate((5, 5), 2, tail=0, share_bytes=10, bandwidth=1, trials=3).mean == 25 * 10 + 1
    assert rs.simulate((2, 2), 2, times=[1, np.inf]).miss_probability(1e9) == pytest.approx(1 - 6 / 2**5, abs=0.02)
    # The four workers' runs of right results, each of which goes on with probability 0.9, must add up to 16.
    missed = sum(math.comb(total + 3, 3) * 0.9**total * 0.1**4 for total in range(16))
    assert rs.simulate((4, 4), 4, times=[1] * 9 + [np.inf]).miss_probability(1e9) == pytest.approx(missed, abs=0.02)


@pytest.mark.parametrize("speeds", [[1], [1, 0], [1, np.inf], [1, np.nan], "12", 2])
def test_speeds_that_are_not_valid_are_refused(speeds):
    for call in (lambda: rs.plan(9, 9, 2, speeds=speeds), lambda: rs.simulate((1, 1), 2, speeds=speeds)):
        with pytest.raises((ValueError, TypeError), match="speeds"):
            call()
