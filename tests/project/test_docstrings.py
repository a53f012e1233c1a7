"""Every public call documents its parameters, its result and its errors, and has an example that runs."""

import doctest
import inspect
import re
from dataclasses import is_dataclass

import pytest

import rsmatmul as rs
from rsmatmul.api.polynomial_code import EncodedJob
from rsmatmul.api.stored import StoredOperand
from rsmatmul.checking.verdict import Verdict

from tests.support.harness import dask_client, on_mpi
from tests.support.hosts import Worker, keys_in, started

METHODS = [
    rs.ThreadCluster.store,
    rs.MPICluster.part,
    rs.PolynomialCode.encode,
    rs.ReedSolomon.encode,
    rs.ReedSolomon.detect,
    rs.ReedSolomon.decode,
    EncodedJob.decode,
    StoredOperand.matmul,
    Verdict.sensitivity,
]
EXPORTED = [getattr(module, name) for module in (rs, rs.adversary) for name in module.__all__ if name != "adversary"]
ERRORS = [rs.DecodingError, rs.NotEnoughResults, rs.CorruptionDetected]
ON_MPI = [rs.MPICluster, rs.MPICluster.part]
CALLS = [call for call in EXPORTED + METHODS if call not in ERRORS]


def name_of(call):
    return call.__qualname__


def section(call, title):
    """Return the text under a heading of the call's docstring, or "" if there is none."""
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", inspect.getdoc(call) + "\n", re.MULTILINE)
    return found[1] if found else ""


def assert_documented(call):
    assert section(call, "Examples")
    if call in (rs.Report, rs.Progress):  # The library makes these, so their fields are no parameters.
        return
    parameters = [name for name in inspect.signature(call).parameters if name != "self"]
    assert re.findall(r"^    (\w+): ", section(call, "Args"), re.MULTILINE) == parameters
    assert inspect.isclass(call) or section(call, "Returns")
    assert section(call, "Raises") or (is_dataclass(call) and not parameters)


def assert_examples_run(call, **names):
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(call), {"rs": rs, **names}, name_of(call), None, 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


@pytest.mark.parametrize("call", CALLS, ids=name_of)
def test_a_public_call_is_documented(call):
    assert_documented(call)


@pytest.mark.parametrize(
    "call", [call for call in CALLS if call not in (rs.DaskCluster, rs.RemoteCluster, *ON_MPI)], ids=name_of
)
def test_examples(call):
    assert_examples_run(call)


@pytest.mark.cluster
def test_examples_on_dask():
    with dask_client(3) as client:
        from rsmatmul.dask import matmul

        assert_documented(matmul)
        assert_examples_run(matmul, client=client)
        assert_examples_run(rs.DaskCluster, client=client)


@pytest.mark.cluster
def test_examples_on_remote_workers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys_in(tmp_path / "keys", "127.0.0.1")
    with started(Worker(tmp_path / "keys" / "127.0.0.1.pem")) as (worker,):
        assert_examples_run(rs.RemoteCluster, hosts=[worker.address])


@pytest.mark.cluster
@pytest.mark.parametrize("call", ON_MPI, ids=name_of)
def test_examples_on_mpi(call, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("import rsmatmul as rs\n" + doctest.script_from_examples(section(call, "Examples")))
    assert "assert rs.matmul" in script.read_text()
    done = on_mpi("launch", 3, script)
    assert done.returncode == 0, done.stdout + done.stderr
