"""Reports, plans and progress read well in a REPL, a terminal and a notebook."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.adversary import BitFlip
from rsmatmul.display import words
from rsmatmul.display.progress import progress_callback
from rsmatmul.health import Health, WorkerHealth

from tests.support.harness import ROOT

HOSTILE = '</td><script>alert("x")</script> $x$ \x1b[2J\n'
REPORT = rs.Report(
    used=(0, 1, 2, 5),
    faulty=(3,),
    missing=(4, 6),
    verified=True,
    threshold=4,
    reasons={3: "failed the check", 4: "timed out", 6: "timed out"},
    split=(2, 2),
    times={"wait": 0.0021, "total": 0.05},
    dispatches=dict.fromkeys(range(6), 0.01),
    arrivals={0: 0.02, 1: 0.02, 2: 0.03, 3: 0.015, 5: 0.04},
    bytes_sent=1_500_000,
    bytes_received=512,
)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_a_report_is_a_short_table():
    assert repr(REPORT).splitlines() == [
        "polynomial scheme, split 2 x 2, 4 of 7 workers needed: verified",
        "  used     0-2, 5",
        "  faulty   3: failed the check",
        "  missing  4, 6: timed out",
        "  time     wait 2.1 ms, total 50 ms",
        "  traffic  1.5 MB sent, 512 B received",
    ]
    assert Page(REPORT._repr_html_()).texts[1:5] == ["used", "0-2, 5", "faulty", "3: failed the check"]


def test_a_workers_text_stays_text():
    for thing in (
        replace(REPORT, reasons={3: HOSTILE}, scheme=HOSTILE),
        Health({0: WorkerHealth(HOSTILE, 1, 0, 0, 0)}),
    ):
        page = Page(thing._repr_html_())
        assert page.tags <= {"div", "p", "strong", "table", "thead", "tr", "th", "td"}
        for text in ("".join(page.texts), repr(thing), str(thing)):
            assert r'</td><script>alert("x")</script> $x$ \x1b[2J\n' in text
            assert "\x1b" not in text


def test_a_large_table_is_cut_short_with_the_bad_workers_first_but_prints_in_full():
    health = Health({worker: WorkerHealth("h" * 999, 5, int(worker == 700), 0, 0) for worker in range(1000)})
    lines = repr(health).splitlines()
    assert lines[1].split() == ["worker", "address", "right", "wrong", "late", "dead"]
    assert (lines[2].split()[0], lines[-1].strip()) == ("700", "and 976 more")
    assert max(map(len, lines)) < 300
    assert len(health._repr_html_()) < 20_000
    assert str(health).count("h" * 999) == 1000


def test_clusters_plans_and_simulations():
    with rs.ThreadCluster(5) as cluster:
        rs.matmul(np.eye(4), np.eye(4), cluster=cluster, split=(2, 2), inject={2: BitFlip()}, audit=True)
        assert repr(cluster).splitlines() == [
            "ThreadCluster of 5 workers",
            "  tasks       4 right, 1 wrong, 0 late, 0 dead",
            "  ever wrong  worker 2",
            "  ever dead   none",
        ]
    assert repr(cluster).startswith("ThreadCluster, not open\n  tasks       4 right")
    assert repr(rs.MPICluster()) == "MPICluster, not open"
    plan = rs.plan((4000, 4000), (4000, 4000), workers=17, stragglers=1, liars=0, modulus=65537)
    assert repr(plan).startswith("split 4 x 4: any 16 of 17 workers")
    assert plan.verdict in Page(plan._repr_html_()).texts
    assert repr(rs.simulate((1, 1), 1, times=[2.5], trials=3)).split()[-10:] == ["2.5", "s"] * 5
    assert "for ever" in repr(rs.simulate((1, 1), 1, times=[np.inf], trials=3))


def test_units():
    seconds = [0, 0.00004, 0.9996, 41.26, 119.7, 7500]
    assert list(map(words.duration, seconds)) == ["0 ms", "0.04 ms", "1 s", "41.3 s", "2 min 00 s", "2 h 05 min"]
    assert list(map(words.size, [0, 999.7, 2.5e9, 4e15])) == ["0 B", "1 kB", "2.5 GB", "4,000.0 TB"]


def test_the_timeline_of_any_report():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes = figure.subplots()
    assert REPORT.plot(axes) is axes
    before, bars = axes.collections
    assert [line[1][0] for line in before.get_segments()] == [10] * 6 + [50]
    spans = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in bars.get_paths()]
    # Worker 4 was never heard, and worker 6 never got its task.
    assert spans == [(10, 20), (10, 20), (10, 30), (10, 15), (10, 50), (10, 40)]
    colours = [tuple(colour) for colour in bars.get_facecolor()]
    assert [colours.index(colour) for colour in colours] == [0, 0, 0, 3, 4, 0]
    untimed = rs.Report(used=(), faulty=(), missing=tuple(range(8192)), verified=False, threshold=1)
    assert len(untimed.plot(figure.add_subplot()).get_yticks()) < 20


def test_a_log_gets_the_news_and_not_every_tile(capsys):
    with progress_callback(True) as show:
        for tile in range(1, 1001):
            status, reason = ("faulty", "lied") if tile % 100 == 7 else ("answered", "")
            show(rs.Progress(0, status, reason, tile / 200, 1, 1, tile, 1000, (1000 - tile) / 200))
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 5
    assert lines[1] == "[1/1] 0.035 s  worker 0 faulty: lied; 7 of 1000 tiles done, 4.96 s left"
    assert lines[-1].endswith("1000 of 1000 tiles done")


def test_a_terminal_gets_a_bar_and_keeps_its_cursor():
    program = "import rsmatmul as rs; print(rs.matmul([2], [3], workers=3, split=(1, 1), audit=True, progress=True))"
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    process = subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=theirs, env=environment)
    os.close(theirs)
    screen = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while part := terminal.read(4096):
            screen += part
    assert process.communicate()[0] == b"6\n"
    assert b"3 of 3 workers heard" in screen
    assert b"worker 0 answered" not in screen
    assert screen.rindex(b"\x1b[?25h") > screen.rindex(b"\x1b[?25l")


def test_the_tour_runs_in_a_real_kernel(tmp_path, monkeypatch):
    nbclient, nbformat, *_ = map(pytest.importorskip, ["nbclient", "nbformat", "ipykernel", "matplotlib"])
    for variable in ("JUPYTER_DATA_DIR", "JUPYTER_CONFIG_DIR", "IPYTHONDIR"):  # no other Python's kernel is found
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    client = nbclient.NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}})
    client.create_kernel_manager().ip = "127.0.0.1"
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output for output in outputs if output.output_type == "stream" and "font cache" not in output.text] == []
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 1
    pages = [Page(output.data["text/html"]) for output in outputs if "text/html" in output.get("data", ())]
    bar, *tables = pages
    assert bar.tags == {"progress"}
    assert bar.texts == [" done: 6 of 7 workers heard, 1 faulty"]
    titles = ["polynomial scheme", "ThreadCluster of 7", "The tasks", "c is NOT", "c is a @ b", "split", "polynomial,"]
    assert [page.texts[0][: len(title)] for page, title in zip(tables, titles, strict=True)] == titles
    assert all("table" in page.tags for page in tables)
