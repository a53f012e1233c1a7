"""Everything that the manual shows is run."""

import doctest
import inspect
import os
import re
import sys

import numpy as np
import pytest

import rsmatmul as rs

from harness import ROOT, mpi_flags, on_mpi, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def assert_ran(done):
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_in_the_manual(page, tmp_path):
    """A page's blocks are one program. A comment after a `print` is what it prints."""
    code = "".join(block for block in blocks(page, "python") if "MPICluster" not in block)
    done = run(sys.executable, "-c", code, cwd=tmp_path)
    assert_ran(done)
    for promised in re.findall(r"print\(.*\)  # (.*)", code):
        assert promised in done.stdout.splitlines()


@pytest.mark.cluster
def test_mpi_in_the_manual(tmp_path):
    (code,) = (block for page in PAGES for block in blocks(page, "python") if "MPICluster" in block)
    (tmp_path / "script.py").write_text(code)
    assert_ran(on_mpi("launch", 4, tmp_path / "script.py"))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name)
def test_commands_in_the_manual(page, tmp_path):
    """The lines after a command, if there are any, are its standard output."""
    environment = os.environ | {"PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]}
    for step in "".join(blocks(page, "console")).split("$ ")[1:]:
        command, _, promised = step.partition("\n")
        done = run("sh", "-c", command, cwd=tmp_path, env=environment)
        assert_ran(done)
        assert done.stdout == promised or not promised


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in rs.__all__:
        for test in doctest.DocTestFinder().find(getattr(rs, name), name, globs=dict(vars(rs))):
            runner.run(test)
    assert (runner.failures, runner.tries > 10) == (0, True)


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    names = [*rs.__all__, *rs.adversary.__all__, *inspect.signature(rs.matmul).parameters, *rs.Report.__annotations__]
    assert [name for name in names if not re.search(rf"`[^`\n]*\b{name}\b", reference)] == []


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.cluster] * ("dask" in path.name))
        for path in sorted((ROOT / "examples").glob("*.py"))
    ],
)
def test_examples(script):
    if "dask" in script.name:
        pytest.importorskip("distributed")
    assert_ran(run(sys.executable, script))


@pytest.mark.cluster
def test_the_slurm_script_runs_the_cluster_job(tmp_path):
    mpi_flags()
    np.save(tmp_path / "a.npy", [[1, 2], [3, 4]])
    settings = {"SLURM_NTASKS": "4", "PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]}
    files = [tmp_path / "a.npy", tmp_path / "a.npy", "-o", tmp_path / "c.npy"]
    assert_ran(run("bash", "mpi/job.sbatch", *files, isolated=True, cwd=ROOT, env=os.environ | settings))
    assert np.load(tmp_path / "c.npy").tolist() == [[7, 10], [15, 22]]


@pytest.mark.cluster
def test_the_papers_experiment(tmp_path):
    flags = ["--size", 40, "--trials", 2, "--pace", 0.05, "--plot", tmp_path / "ccdf.png"]
    done = on_mpi("launch", 18, ROOT / "mpi" / "paper_experiment.py", *flags)
    assert_ran(done)
    assert re.search(r"the tail is cut by .*% \(paced to 0.05 s\)", done.stdout)
    assert (tmp_path / "ccdf.png").exists()
