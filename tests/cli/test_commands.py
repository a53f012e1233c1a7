"""The commands give their results, messages and exit statuses."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from rsmatmul.cli.main import main

from tests.support.harness import rsmatmul, run

PRODUCT = "19,22\n43,50\n"
MULTIPLY = [sys.executable, "-m", "rsmatmul", "multiply", "a.csv", "b.npy"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("x,y\n1,2\n3,4\n")
    np.save("b.npy", [[5, 6], [7, 8]])


@pytest.fixture
def command(capsys, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *ignored: None)

    def command(line):
        try:
            status = main(line.split())
        except SystemExit as error:
            status = error.code
        return status, *capsys.readouterr()

    return command


def test_results_go_to_standard_output_and_messages_to_standard_error(command):
    status, out, err = command("multiply a.csv b.npy --inject 0:bitflip --inject 1:delay=9")
    assert (status, out) == (0, PRODUCT)
    for words in ("the matrix is in A2:B3", "worker 0 faulty", "faulty   0"):
        assert words in err
    assert "\x1b" not in err
    assert command("multiply b.npy b.npy --quiet")[2] == ""


def test_the_librarys_options(command, tmp_path):
    flags = "--transpose-a --modulus 2^5-1 --split 2x1 --workers 6 --no-verify --faults 2 --decoder berlekamp-welch"
    assert command(f"multiply a.csv b.npy -o c.npy --report r.json {flags} --inject 2,4:collude --timeout 9")[:2] == (
        0,
        "",
    )
    assert np.load("c.npy").tolist() == [[26, 30], [7, 13]]
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["version"], report["split"], report["faulty"], report["moduli"]) == (1, [2, 1], [2, 4], [31])


@pytest.mark.parametrize("backend", ["processes", pytest.param("dask", marks=pytest.mark.cluster)])
def test_backends(backend):
    pytest.importorskip("distributed" if backend == "dask" else "os")
    done = run(*MULTIPLY, "--backend", backend, "--workers", 3, "--inject", "0:crash")
    assert (done.returncode, done.stdout, "Traceback" in done.stderr) == (0, PRODUCT, False)


def test_convolve_and_large_integers(command, tmp_path):
    (tmp_path / "row.txt").write_text("9007199254740993 1\n")
    (tmp_path / "column.txt").write_text("1\n4096\n")
    assert command("convolve row.txt column.txt")[1].split() == [
        "9007199254740993",
        str(9007199254740993 * 4096 + 1),
        "4096",
    ]
    status, _, err = command("convolve row.txt column.txt -o c.npy")
    assert (status, "write it as .csv" in err) == (2, True)
    assert command("convolve row.txt column.txt -o c.npy --dtype float64")[0] == 0
    assert np.load("c.npy")[1] == float(9007199254740993 * 4096 + 1)


def test_standard_input():
    assert rsmatmul("multiply", "-", "b.npy", input="1 2\n3 4\n").stdout == PRODUCT


def test_failed_decoding_has_its_own_status_and_keeps_the_old_output(command, tmp_path):
    (tmp_path / "c.csv").write_text("old")
    status, _, err = command("multiply a.csv b.npy -o c.csv --report r.json --inject 0,1,2:garbage")
    assert (status, (tmp_path / "c.csv").read_text()) == (3, "old")
    assert "workers [0, 1, 2] are wrong" in err
    assert json.loads((tmp_path / "r.json").read_text())["verified"] is False


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("multiply nothing.csv b.npy", "nothing.csv: No such file"),
        ("multiply . b.npy", "directory"),
        ("multiply nothing.csv b.npy -o nowhere/c.csv", "cannot write nowhere/c.csv"),
        ("multiply nothing.csv b.npy --report .", "directory"),
        ("multiply a.csv b.npy -o c.xlsx", "must end in"),
        ("multiply a.csv b.npy -o c.csv --report c.csv", "its own"),
        ("multiply a.csv b.npy --report a.csv", "its own"),
        ("multiply - b.npy --backend mpi", "regular files"),
        ("multiply a.csv b.npy --split 4", "4x4"),
        ("multiply a.csv b.npy --split 4x4 --workers 3 --no-verify", "16 workers"),
        ("multiply a.csv b.npy --inject 0:sulk", "bitflip"),
        ("multiply a.csv b.npy --inject 9:hang", "worker 9"),
        ("multiply a.csv b.npy --encoding klingon", "--encoding"),
        ("multiply a.csv b.npy --header no", "line 1, column 1"),
        ("multiply a.csv b.npy --header yes,no,no", "each of the 2 files"),
        ("multiply a.csv b.npy --modulus 999999^99999", "20,000 digits"),
        ("multiply a.csv b.npy --memory lots", "2GB"),
        ("multiply a.csv b.npy --checkpoint b.npy", "its own"),
        ("multiply a.csv b.npy --masters 2", "--backend mpi"),
        ("multiply a.csv b.npy -o c.npy --masters 2 --backend mpi", "a.csv must be .npy or Zarr"),
        ("multiply b.npy b.npy --masters 2 --backend mpi", "-o must name"),
        ("convolve a.csv b.npy", "vector"),
        ("plan 3x4 5x6 --workers 8", "no product"),
        ("simulate --workers 3 --scheme mds", "16 workers"),
        ("simulate --workers 3 --speeds 1,1/0,1", "such as 1,1/2"),
        ("plan 9x9 9x9 --workers 3 --speeds 1,1/2", "each of the 3 workers"),
        ("demo --plot x.gif", ".png"),
        ("demo decoder --plot", "draws no figure"),
        ("launch -n 3 nothing.py", "no script"),
    ],
)
def test_mistakes_get_a_message(command, line, words):
    status, out, err = command(line)
    assert (status, out) == (2, "")
    assert words in err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--precision 9", "--precision applies to floats"),
        ("--faults -1", "--faults must be at least 0"),
        ("--retries 1 --no-verify", "--retries"),
        ("--scheme mds --inner 2", "--scheme polynomial"),
        ("--audit --inject 0:hang", "--audit waits"),
        ("--modulus 1000 --dtype int8", "write it as .csv"),
        ("--modulus 7 --dtype float32", "--dtype float32"),
        ("--memory 1", "--memory"),
        ("--split 2x2 --workers 4 --no-verify --faults 1", "--faults 1"),
    ],
)
def test_the_librarys_errors_name_flags(command, flags, words):
    status, _, err = command(f"multiply b.npy b.npy {flags}")
    assert (status, words in err, "=" in err) == (2, True, False), err


def test_a_files_own_words_are_not_taken_for_keywords(command, tmp_path):
    (tmp_path / "a.csv").write_text("1,2\n3,split=4\n")
    assert "'split=4'" in command("multiply a.csv b.npy")[2]


def test_nan_policy_and_retries(command, tmp_path):
    (tmp_path / "n.csv").write_text("inf,1\n1,2\n")
    np.save("n.npy", [[np.nan, 1], [1, 2]])
    for name, row in (("n.csv", "inf,inf"), ("n.npy", "nan,nan")):
        assert "--nan-policy propagate" in command(f"multiply {name} b.npy")[2]
        assert command(f"multiply {name} b.npy --nan-policy propagate")[1] == f"{row}\n19.0,22.0\n"
    crashes = "multiply a.csv b.npy --split 2x2 --workers 4 --inject 0,1:crash"
    status, _, err = command(crashes)
    assert (status, "--retries" in err) == (3, True)
    assert command(f"{crashes} --retries 4")[:2] == (0, PRODUCT)


def test_a_real_matrix_market_file_gives_floats_unless_integers_are_asked_for(command, tmp_path):
    (tmp_path / "m.mtx").write_text(f"%%MatrixMarket matrix array real general\n1 1\n{2**40}\n")
    assert command("multiply m.mtx m.mtx -o c.npy")[0] == 0
    assert np.load("c.npy").tolist() == [[2.0**80]]
    assert command("multiply m.mtx m.mtx --modulus 1000")[1] == f"{2**80 % 1000}\n"


def test_integers_have_a_limit(command, tmp_path):
    (tmp_path / "one.csv").write_text("1")
    (tmp_path / "long.csv").write_text("7" * 5000)
    assert command("multiply long.csv one.csv")[1] == "7" * 5000 + "\n"
    (tmp_path / "long.csv").write_text("7" * 10**5)
    assert "the limit is 20,000" in command("multiply long.csv one.csv")[2]


def test_a_files_text_cannot_steer_the_terminal(command, tmp_path):
    (tmp_path / "a.csv").write_text("\x1b[2Jtitle\n1,2\n3,\x1b]0;x\x07\n")
    err = command("multiply a.csv b.npy")[2]
    assert ("\x1b" in err, r"\x1b" in err) == (False, True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_the_old_output(tmp_path, number):
    (tmp_path / "c.csv").write_text("old")
    with subprocess.Popen(
        [*MULTIPLY, "-o", "c.csv", "--inject", "0,1,2:hang"], stderr=subprocess.PIPE, text=True
    ) as job:
        next(line for line in job.stderr if "answered" in line)
        job.send_signal(number)
        assert "Traceback" not in job.stderr.read()
    assert (job.returncode, (tmp_path / "c.csv").read_text()) == (128 + number, "old")
    assert sorted(os.listdir()) == ["a.csv", "b.npy", "c.csv"]


def test_a_terminal_gets_a_progress_display():
    ours, theirs = pty.openpty()
    words = [*MULTIPLY, "--split", "2x2"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as job:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
        assert job.stdout.read().decode() == PRODUCT
    assert (b"4 of 6 workers heard" in shown, b"answered" in shown) == (True, False)


def test_help_loads_nothing_heavy():
    done = run(sys.executable, "-X", "importtime", "-m", "rsmatmul", "--help")
    assert "multiply" in done.stdout
    assert not {"rich", "mpi4py", "distributed", "matplotlib", "galois"} & set(done.stderr.split())


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ("", ["WRONG", "caught lying: worker 1, worker 2, worker 3"]),
        ("stragglers", ["delay 5 s"]),
        ("bitflips", ["WRONG in 2 of", "caught lying: worker 1, worker 3"]),
        ("colluders", ["Code alone", "caught lying: worker 1, worker 3"]),
        (
            "past-radius",
            [
                "blames the honest workers [6, 7]",
                "raises CorruptionDetected",
                "caught lying: worker 0, worker 1, worker 2",
            ],
        ),
        ("last-one", ["No retries      no product", "tried again"]),
        ("killed", ["died", "raises NotEnoughResults"]),
    ],
)
def test_demos(command, scenario, expected):
    status, out, _ = command(f"demo {scenario}")
    assert (status, "exact in all 40,000 entries" in out.splitlines()[-1]) == (0, True)
    assert [words for words in expected if words not in out] == []


def test_the_demo_of_unequal_workers(command, tmp_path):
    status, out, _ = command("demo unequal --plot")
    dealt = next(line for line in out.splitlines() if "Dealt" in line)
    assert (status, sum(map(int, dealt.partition(":")[2].split(","))), "all are exact" in out) == (0, 36, True)
    assert (tmp_path / "demo.png").read_bytes()[:4] == b"\x89PNG"


def test_the_decoder_demo(command):
    """Its numbers follow from h = 5 + 4x + 3x^2 + 2x^3 and the error 3 at x = 2."""
    status, out, _ = command("demo decoder")
    steps = [
        "worker 2: [0 3] . [6 2] = 6, but it lies and says 2",
        "the codeword: [5 0 6 0 1 0 2]",
        "[1 3 6 3 1 0 0] . y = 4",
        "x = 3: [1 3 2 6 4] . [q0 q1 q2 q3 q4] = 0 (e0 + 3)",
        "Q = 4 + 4x + 5x^2 + 6x^3 + 2x^4, E = 5 + x, and Q / E = 5 + 4x + 3x^2 + 2x^3",
        "r0 = 6x + x^7",
        "r2 / v2 = 5 + 4x + 3x^2 + 2x^3",
        "The locator is 5 + x",
        "worker 2, who added 3",
        "column by column: [[5, 3], [4, 2]]",
    ]
    assert (status, sorted(steps, key=out.index)) == (0, steps)


def test_the_spy_demo(command, tmp_path):
    status, out, err = command("demo spy --plot")
    assert (status, out.endswith("exact in all 16,384 entries. Caught lying: worker 0.\n")) == (0, True)
    without_a_secret, too_few, enough = map(int, re.findall(r"(\d+)% of it right", out))
    assert (without_a_secret, too_few < 9, enough) == (100, True, 100)
    assert ("demo.png" in err, (tmp_path / "demo.png").read_bytes()[:4]) == (True, b"\x89PNG")


def test_secrets_and_spies(command, tmp_path):
    flags = "--secret both --colluders 2 --backend processes --audit --inject 0,1:spy=Seen --report r.json"
    assert command(f"multiply a.csv b.npy --split 1x1 {flags}")[:2] == (0, PRODUCT)
    report = json.loads((tmp_path / "r.json").read_text())
    assert [report[name] for name in ("secret", "colluders", "threshold", "workers")] == ["both", 2, 5, 7]
    assert len(list((tmp_path / "Seen").iterdir())) == 2
    assert json.loads(command("plan 99x99 99 --workers 3 --secret both --json")[1])["threshold"] == 3
    for flags, words in [("--colluders 2", "also pass --secret"), ("--secret a --retries 1", "--retries gives a")]:
        status, _, err = command(f"multiply a.csv b.npy {flags}")
        assert (status, words in err) == (2, True)


def test_figures(command, tmp_path):
    (tmp_path / "times.txt").write_text("1.0\n1.5\n4.0\n")
    assert command("demo bitflips --plot demo.png")[0] == 0
    assert command("simulate --times times.txt --trials 99 --plot ccdf.png --plot-thresholds k.png")[0] == 0
    for name in ("demo.png", "ccdf.png", "k.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


def test_plan_and_info(command, kernel):
    assert json.loads(command("plan 4000x4000 4000 --workers 6 --memory 1GiB --json")[1])["split"] == [4, 1]
    assert f"kernel    {kernel.name}\n" in command("info")[1]


def test_an_unknown_kernel_is_refused():
    done = rsmatmul("info", env=os.environ | {"RSMATMUL_KERNEL": "abacus"})
    assert (done.returncode, "choose from" in done.stderr) == (2, True)
