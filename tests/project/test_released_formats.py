"""Files that earlier releases wrote still open. They are in samples/, and are never written again."""

import json
import pickle

import numpy as np
import pytest

import rsmatmul as rs

from tests.support.harness import SAMPLES, rsmatmul
from tests.support.oracles import assert_same, exact_product

A = np.array([[1, 2, 3], [4, 5, 6], [7, 8, 9], [10, 11, 12]])
B = np.array([[1, 0, 2, 5], [3, 1, 4, 1], [5, 9, 2, 6]])


@pytest.mark.parametrize("modulus", [7, 65537, 2**61 - 1])
def test_pickled_tasks_still_run_and_their_results_decode(modulus):
    tasks = pickle.loads((SAMPLES / f"tasks-mod-{modulus}.pickle").read_bytes())
    job = rs.PolynomialCode(m=2, n=2, workers=6, modulus=modulus).encode(A, B)
    for old, new in zip(tasks, job.tasks, strict=True):
        assert (type(old), old.modulus) == (type(new), modulus)
        assert_same(old.a, new.a)
        assert_same(old.b, new.b)
        assert_same(old(), exact_product(old.a, old.b, modulus))
    decoded = job.decode({worker: task() for worker, task in enumerate(tasks)})
    assert decoded.faulty == ()
    assert_same(decoded.value, exact_product(A, B, modulus))


def form(value):
    """Return what a reader of the JSON relies on: the types, at every depth."""
    if isinstance(value, dict):
        return dict, frozenset(map(form, value.values()))
    if isinstance(value, list):
        return list, frozenset(map(form, value))
    return type(value)


def test_a_report_of_version_1_opens_whole():
    sample = json.loads((SAMPLES / "report-1.json").read_text())
    fields = {name: value for name, value in sample.items() if name not in ("version", "workers")}
    assert rs.Report(**fields).to_dict().items() >= sample.items()


def test_todays_report_has_all_that_version_1_had(tmp_path):
    sample = json.loads((SAMPLES / "report-1.json").read_text())
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    flags = "--split 2x2 --workers 7 --audit --backend processes --inject 1:garbage --inject 2:crash --report r.json"
    done = rsmatmul("multiply", "a.csv", "a.csv", *flags.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "r.json").read_text())
    assert {name: form(report[name]) for name in sample} == {name: form(sample[name]) for name in sample}
    for name in (
        "version",
        "workers",
        "used",
        "faulty",
        "missing",
        "verified",
        "threshold",
        "scheme",
        "split",
        "inner",
    ):
        assert report[name] == sample[name]
    for name in ("reasons", "times", "dispatches", "arrivals", "addresses"):
        assert report[name].keys() >= sample[name].keys()
