"""Reading tables of text. Readers use one thread, so these are ratios of processor time."""

import gzip
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from rsmatmul.cli.files.hints import Hints
from rsmatmul.cli.files.loading import read_matrix

from common import heading, rng, show


def _read(path):
    return read_matrix(path, Hints(), lambda note: None)


def _processor_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def _ratio(path, peer):
    rounds = [(_processor_seconds(partial(_read, path)), _processor_seconds(peer)) for _ in range(2)]
    ours, theirs = np.min(rounds, axis=0)
    return ours / theirs


def text(size=2000):
    integers, floats = rng.integers(0, 65537, (size, size)), rng.standard_normal((size, size))
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "matrix.csv"))
        heading(f"Reading a clean {size} x {size} CSV, as multiples of numpy.loadtxt")
        for name, values, form in (
            ("integers", integers, "%d"),
            ("floats", floats, "%.17g"),
            ("whole numbers as savetxt writes them", integers, "%.18e"),
        ):
            np.savetxt(path, values, form, ",")
            show(name, _ratio(path, partial(np.loadtxt, path, delimiter=",")), at_most=1.5)

        heading("Reading semicolons and an index column, as multiples of pandas.read_csv")
        for name, values, decimal in (
            ("integers", integers, ","),
            ("floats with decimal commas", floats, ","),
            ("floats with decimal points", floats, "."),
            ("two decimals, 10 columns", floats.round(2).reshape(-1, 10), ","),
        ):
            pd.DataFrame(values).to_csv(path, sep=";", decimal=decimal)
            show(name, _ratio(path, partial(pd.read_csv, path, sep=";", decimal=decimal, index_col=0)))

        heading("A 10 kB gzip of five million lines of 1")
        Path(path).write_bytes(gzip.compress(b"1\n" * 5_000_000))
        show("seconds", _processor_seconds(partial(_read, path)))
        tracemalloc.start()
        matrix = _read(path)
        show("peak memory over the matrix's 40 MB", tracemalloc.get_traced_memory()[1] / matrix.nbytes)
        tracemalloc.stop()
