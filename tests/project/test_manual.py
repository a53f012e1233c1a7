"""Everything that the manual shows is run."""

import inspect
import os
import re
import sys

import numpy as np
import pytest

import rsmatmul as rs

from tests.project import manual
from tests.support.harness import ROOT, mpi_flags, on_mpi, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]}


def assert_ran(done):
    assert done.returncode == 0, done.stdout + done.stderr


def uses_dask(code):
    return bool(re.search(r"(import|from) (rsmatmul\.)?(dask|distributed)|--backend dask", code))


def uses_mpi(code):
    return bool(re.search(r"MPICluster\(|--backend mpi|rsmatmul launch", code))


def case(page, code, *values, suffix=""):
    marks = [pytest.mark.cluster] if uses_dask(code) or uses_mpi(code) else []
    return pytest.param(page, *values, id=page.name + suffix, marks=marks)


def programs():
    """Each block for MPI is a program by itself. The other blocks of a page are one program.

    The page on remote workers needs its hosts, and `tests/transports/remote/test_networks.py` runs it.
    Likewise `tests/gpu/test_gpu_workers.py` runs that on GPUs, and `tests/torch/test_block.py` that on PyTorch.
    """
    for page in [page for page in PAGES if page.name not in ("remote.md", "gpu.md", "torch.md")]:
        blocks = manual.blocks(page, "python")
        for start, code in blocks.items():
            if uses_mpi(code):
                yield case(page, code, [start], suffix=f":{start}")
        if starts := [start for start, code in blocks.items() if not uses_mpi(code)]:
            yield case(page, manual.program(page, starts), starts)


def ranks_for(code):
    """Return as many ranks as a comment `launch -n RANKS` says, or else the masters and four workers."""
    if said := re.search(r"launch -n (\d+)", code):
        return int(said[1])
    masters = re.search(r"masters=(\d+)", code)
    return 4 + (int(masters[1]) if masters else 1)


def broken_promises(page, starts, folder):
    code = manual.program(page, starts)
    log_folder = folder / ".printed"
    log_folder.mkdir()
    script = [manual.__file__, page, log_folder, *starts]
    if uses_dask(code):
        pytest.importorskip("distributed")
    if uses_mpi(code):
        assert_ran(on_mpi("launch", ranks_for(code), *script, cwd=folder))
    else:
        assert_ran(run(sys.executable, *script, cwd=folder, isolated=uses_dask(code)))
    printed = manual.printed(log_folder)
    return {line: printed[line] for line, promised in manual.promises(code).items() if printed[line] != promised}


@pytest.mark.parametrize(("page", "starts"), list(programs()))
def test_python_in_the_manual(page, starts, tmp_path):
    assert broken_promises(page, starts, tmp_path) == {}


def test_an_output_counts_only_for_its_own_line(tmp_path):
    page = tmp_path / "page.md"
    lines = [
        "Text",
        "```python",
        "print(1)  # 2",
        "print(2)  # 1",
        "```",
        "More",
        "```python",
        "print(3,",
        "  4)  # 3 4",
    ]
    page.write_text("\n".join([*lines, "if False: print(1)  # 1", "```"]))
    assert broken_promises(page, manual.blocks(page, "python"), tmp_path) == {3: {"1"}, 4: {"2"}, 10: set()}


def sessions():
    for page in PAGES:
        if session := "".join(manual.blocks(page, "console").values()):
            yield case(page, session, session)


@pytest.mark.parametrize(("page", "session"), list(sessions()))
def test_commands_in_the_manual(page, session, tmp_path):
    """The lines after a command, if there are any, are its standard output."""
    if uses_mpi(session):
        mpi_flags()
    for step in re.split(r"^\$ ", session, flags=re.MULTILINE)[1:]:
        command, _, promised = step.partition("\n")
        isolated = uses_mpi(command) or uses_dask(command)
        done = run("sh", "-c", command, cwd=tmp_path, env=ENVIRONMENT, isolated=isolated)
        assert_ran(done)
        assert done.stdout == promised or not promised


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert manual.broken_links(page) == []


def test_the_files_and_names_on_the_architecture_page_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    paths = re.findall(r"`([\w/*]+(?:/|\.py|\.c|\.h))`", page.partition("## The method")[2])
    if not any((ROOT / "rsmatmul").rglob("*.h")):  # An installed package has no C sources.
        paths = [path for path in paths if "/c/" not in path]
    assert len(paths) > 50
    assert [path for path in paths if not any([*ROOT.glob(path), *ROOT.glob(f"rsmatmul/{path}")])] == []
    for name, path in re.findall(r"`(?:\w+\.)?(\w+)` (?:in |\()`([\w/]+\.py)`", page):
        file = ROOT / path if path.startswith("tests/") else ROOT / "rsmatmul" / path
        assert re.search(rf"(def |class |^){name}\b", file.read_text(), re.MULTILINE), (name, path)


def test_a_link_needs_its_file_and_its_heading(tmp_path):
    page = tmp_path / "page.md"
    links = ["#the-out-keyword", "page.md#twice-1", "#twice-2", "page.md#a-comment", "other.md"]
    headings = "# The `out=` keyword\n## Twice\n## Twice\n```sh\n# A comment\n```\n"
    page.write_text(headings + " ".join(f"[link]({link})" for link in links))
    assert manual.broken_links(page) == links[2:]


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    names = [*rs.__all__, *rs.adversary.__all__, *inspect.signature(rs.matmul).parameters, *rs.Report.__annotations__]
    assert [name for name in names if not re.search(rf"`[^`\n]*\b{name}\b", reference)] == []


EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.stem != "minilm"]  # tests/torch has that.


@pytest.mark.parametrize("script", [case(path, path.read_text()) for path in EXAMPLES])
def test_examples(script, tmp_path):
    code = script.read_text()
    if uses_dask(code):
        pytest.importorskip("distributed")
    if uses_mpi(code):
        assert_ran(on_mpi("launch", ranks_for(code), script, cwd=tmp_path))
    else:
        assert_ran(run(sys.executable, script, cwd=tmp_path, isolated=uses_dask(code)))


@pytest.mark.cluster
@pytest.mark.parametrize("masters", [1, 2])
def test_the_ready_job(tmp_path, masters):
    a = np.arange(9).reshape(3, 3)
    np.save(tmp_path / "a.npy", a)
    words = ["a.npy", "a.npy", "-o", "c.npy", "--masters", masters]
    assert_ran(on_mpi("launch", masters + 1, ROOT / "mpi" / "job.py", *words, cwd=tmp_path))
    assert np.load(tmp_path / "c.npy").tolist() == (a @ a).tolist()


@pytest.mark.cluster
def test_the_papers_experiment(tmp_path):
    flags = ["--size", 40, "--trials", 2, "--pace", 0.05, "--plot", tmp_path / "ccdf.png"]
    done = on_mpi("launch", 18, ROOT / "mpi" / "paper_experiment.py", *flags)
    assert_ran(done)
    assert re.search(r"the tail is cut by .*% \(paced to 0.05 s\)", done.stdout)
    assert (tmp_path / "ccdf.png").exists()
