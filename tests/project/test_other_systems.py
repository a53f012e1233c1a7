"""The package keeps the rules of Windows, macOS and NFS, which are imitated on Linux, and syncs what it writes."""

import errno
import fcntl
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.cli.files.npy_file import NpyFile, create_npy
from rsmatmul.cli.main import main
from rsmatmul.transports.processes import child, parent

from tests.support.harness import open_and_mapped_files, run
from tests.support.oracles import assert_same

A = np.arange(16).reshape(4, 4)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *ignored: None)
    np.save("a.npy", A)


def is_open(path):
    return os.path.realpath(path) in open_and_mapped_files(os.getpid())


@pytest.fixture
def windows(monkeypatch):
    """No open file is deleted or replaced, only writable files are synced, and some of POSIX is absent."""

    def unless_open(function):
        def checked(*paths, **keywords):
            if not keywords and any(map(is_open, paths)):
                raise PermissionError(errno.EACCES, "The process cannot access the file", paths[0])
            return function(*paths, **keywords)

        return checked

    def sync(descriptor, plain=os.fsync):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        plain(descriptor)

    for name in ("unlink", "remove", "replace", "rename"):
        monkeypatch.setattr(os, name, unless_open(getattr(os, name)))
    monkeypatch.setattr(os, "fsync", sync)
    for name in ("geteuid", "mkfifo", "sched_yield", "posix_fallocate", "O_DSYNC"):
        monkeypatch.delattr(os, name)
    monkeypatch.delattr(signal, "SIGPIPE")
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr("rsmatmul.cli.files.npy_file.sys", SimpleNamespace(platform="win32"))


def test_on_windows_a_checkpoint_is_removed(windows):
    assert_same(rs.matmul(A, A, out=np.zeros_like(A), checkpoint="c"), A @ A)
    with pytest.raises(ValueError, match="is nan"):
        rs.matmul(A * np.nan, A, out=np.zeros((4, 4)), checkpoint="c")
    assert os.listdir() == ["a.npy"]


@pytest.mark.parametrize("output", ["a.npy", "c.zarr", "c.csv"])
def test_on_windows_every_output_is_written_and_replaced(windows, output):
    pytest.importorskip("zarr")
    for line in (f"multiply a.npy a.npy -q -o {output} --checkpoint c", f"multiply {output} {output} -q -o {output}"):
        assert main(line.split()) == 0
    assert main(["multiply", output, output, "-q", "-o", "d.npy"]) == 0
    assert_same(np.load("d.npy"), np.linalg.matrix_power(A, 8))


@pytest.mark.parametrize("line", ["launch -n 3 a.py", "multiply a.npy a.npy --backend mpi"])
def test_on_windows_launching_says_in_one_line_what_to_run(windows, line, capsys):
    Path("a.py").touch()
    assert main(line.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "needs a POSIX system; run: mpiexec -n" in message


def test_on_windows_a_closed_pipe_ends_a_command_quietly():
    code = "import signal, sys; del signal.SIGPIPE; from rsmatmul.cli.main import main; sys.exit(main(sys.argv[1:]))"
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-c", code, "multiply", "a.npy", "a.npy", "-q"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.cluster
def test_on_windows_a_rank_polls_without_sched_yield():
    pytest.importorskip("mpi4py")
    code = """
import os, mpi4py
del os.sched_yield
mpi4py.rc.initialize = False
from rsmatmul.transports.mpi import polling as messages
messages._SPIN_SECONDS = 1e9
pace = messages.Backoff()
pace.moved(1 << 30)
print(pace.pause(0))
"""
    assert run(sys.executable, "-c", code).stdout == "0.0\n"


def test_on_macos_no_single_read_or_write_is_too_long(monkeypatch):
    """The limit is 2 GiB there, and scaled down here."""
    assert child.MOST_BYTES_AT_ONCE < 2**31
    pwrite, preadv = os.pwrite, os.preadv

    def within_the_limit(data):
        if len(data) > 1000:
            raise OSError(errno.EINVAL, "Invalid argument")
        return data

    monkeypatch.setattr(os, "pwrite", lambda file, data, offset: pwrite(file, within_the_limit(data), offset))
    monkeypatch.setattr(os, "preadv", lambda file, data, offset: preadv(file, [within_the_limit(*data)], offset))
    for module in (parent, child):
        monkeypatch.setattr(module, "MOST_BYTES_AT_ONCE", 1000)
    a = np.arange(2500).reshape(50, 50)
    with rs.ProcessCluster(1) as cluster:
        assert_same(rs.matmul(a, a, cluster=cluster), a @ a)


def test_on_nfs_a_write_waits_for_whoever_has_its_page():
    """Another process tries to lock the first and the last byte of the page, while the write is under way."""
    create_npy(Path("c.npy"), A.shape, A.dtype)
    code = """
import fcntl
for offset in 0, 4095, 1 << 20:
    try:
        print(fcntl.lockf(open("c.npy", "r+b"), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, offset) or "free")
    except OSError:
        print("held")
"""

    class Watched(NpyFile):
        def _runs(self, ranges, values):
            seen.extend(run(sys.executable, "-c", code).stdout.split())
            yield from super()._runs(ranges, values)

    seen = []
    Watched("c.npy", range(2, 4))[:, :] = A[2:]
    assert seen == ["held", "held", "free"]
    assert_same(np.load("c.npy")[2:], A[2:])


def test_on_a_file_system_without_locks_writes_are_synchronous(monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    create_npy(Path("c.npy"), A.shape, A.dtype)
    flags, plain = [], os.open
    monkeypatch.setattr(fcntl, "lockf", no_locks)
    monkeypatch.setattr(os, "open", lambda path, given: flags.append(given & os.O_DSYNC) or plain(path, given))
    NpyFile("c.npy")[:, :] = A
    assert flags == [os.O_DSYNC]
    assert_same(np.load("c.npy"), A)


@pytest.mark.parametrize("output", ["c.npy", "c.csv", "c.zarr", "old.zarr"])
def test_the_folder_is_synced_once_it_has_the_output(monkeypatch, output):
    zarr = pytest.importorskip("zarr")
    zarr.create_array("old.zarr", shape=(1,), dtype=int)
    synced, sync = [], os.fsync

    def noting(descriptor):
        status = os.fstat(descriptor)
        if stat.S_ISDIR(status.st_mode) and os.path.samestat(status, os.stat(".")) and os.path.exists(output):
            synced.append(os.stat(output).st_ino)
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", noting)
    assert main(["multiply", "a.npy", "a.npy", "-q", "-o", output]) == 0
    assert os.stat(output).st_ino in synced
