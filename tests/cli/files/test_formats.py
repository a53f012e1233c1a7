"""Matrix files of every format are read as they were meant, or refused with the cause."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from rsmatmul.cli.files import atomic, loading
from rsmatmul.cli.files.hints import Hints
from rsmatmul.cli.files.writing import write_matrix

from tests.support.oracles import assert_same

WHOLE, REAL = [[5, -2, 3], [40, 7, 6]], [[1.5, -2.25], [1040.5, 3.0]]


@pytest.fixture
def read(tmp_path):
    def read(content, name="m.csv", **hints):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        read.notes = []
        return loading.read_matrix(str(tmp_path / name), Hints(**hints), read.notes.append)

    return read


def tables(cell):
    # A first cell of 0 could begin the header that pandas writes, and years or a counter may be labels.
    rows = st.integers(1, 4).flatmap(lambda n: st.lists(st.lists(cell, min_size=n, max_size=n), min_size=1, max_size=4))
    return rows.filter(
        lambda table: table[0][0] not in (0, 1) and not any(1800 <= x < 2100 for x in table[-1] + table[0])
    )


@given(
    table=tables(st.integers(-(10**25), 10**25) | st.integers(-99, 99)) | tables(st.floats(-1e15, 1e15)),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    extras=st.sets(st.sampled_from(["title", "header", "index", "comments", "blanks", "quotes", "gzip", "unended"])),
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, table, delimiter, encoding, newline, extras):
    commas = delimiter == ";" and len(table[0]) > 1
    rows = [[repr(x).replace(".", "," if commas else ".") for x in row] for row in table]
    if extras & {"header", "index"}:
        rows.insert(0, [f"größe{j}" for j in range(len(table[0]))])
    if "index" in extras:
        corner = '""' if delimiter.isspace() and "quotes" not in extras else ""
        rows = [[str(i - 1) if i else corner, *row] for i, row in enumerate(rows)]
    lines = [delimiter.join(f'"{cell}"' if "quotes" in extras else cell for cell in row) for row in rows]
    lines = ["Résumé of the results of our trial"] * ("title" in extras) + lines
    for extra, line in (("comments", "# saved on 1,2;3"), ("blanks", " ")):
        lines = [line, lines[0], line, *lines[1:], line] if extra in extras else lines
    content = (newline.join(lines) + newline * ("unended" not in extras)).encode(encoding)
    assert_same(read(gzip.compress(content) if "gzip" in extras else content), table)
    assert any("skipped" in note for note in read.notes) == bool(extras & {"title", "header", "index", "comments"})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",0,1,2\n0,5,-2,3\n1,40,7,6\n", WHOLE),  # pandas
        (",a,b,c\nx,5,-2,3\ny,40,7,6\n", WHOLE),
        ("    0  1  2\n0   5 -2  3\n1  40  7  6\n", WHOLE),
        ('"","V1","V2","V3"\n"1",5,-2,3\n"2",40,7,6\n', WHOLE),  # R
        ('"V1" "V2" "V3"\n"1" 5 -2 3\n"2" 40 7 6\n', WHOLE),
        ('"a" "b" "c"\n"7" 5 -2 3\n"12" 40 7 6\n', WHOLE),
        ('"2020","2021","2022"\n5,-2,3\n40,7,6\n', WHOLE),
        ("2020-01-01,5,-2,3\n2020-01-02,40,7,6\n", WHOLE),
        ("a b c\n-----\n5 -2 3\n40 7 6\n", WHOLE),
        ("id,a,b,c\n1,5,-2,3\n2,40,7,6\n", WHOLE),
        ("r1,5,-2,3\nr2,40,7,6\n", WHOLE),
        ("Totals,,\n,,\na,b,c\n5,\u22122,3\n40,7,6\n,,\n", WHOLE),
        ("5,-2,3,\n40,7,6, # last\n", WHOLE),
        ("sep=:\n5:-2:3\n40:7:6\n\x1a", WHOLE),
        ("5.0e+00 -2.0e+00 3.0e+00\n4.0e+01 7.0e+00 6.0D+00\n", WHOLE),
        ("1,5;-2,25\n1.040,5;3\n", REAL),
        ("1,5 -2,25\n1040,5 3\n", REAL),
        ('1.5,-2.25\n"1,040.5",3\n', REAL),
        ("9007199254740993,9.007199254740993e+15\n", [[9007199254740993] * 2]),
        ("9.007199254740993e+15 2.0\n", [[9007199254740993, 2]]),
        ("1\n2\n3\n", [[1], [2], [3]]),
        ("TRUE,FALSE\n", [[1, 0]]),
        ("(1+2j) 3\n", [[1 + 2j, 3 + 0j]]),
    ],
)
def test_forms(read, text, expected):
    matrix = read(text)
    assert_same(matrix, expected)
    assert matrix.dtype == np.array(expected).dtype


@pytest.mark.parametrize(
    ("text", "flag", "hints", "expected"),
    [
        ("0,1\n0.5,2\n", "--header", {"header": True}, [[0.5, 2]]),
        ("0,1,2\n7,7,7\n", "--header", {"header": False}, [[0, 1, 2], [7, 7, 7]]),
        ("country,2020\nPeru,5\n", "--header", {"header": True}, [[5]]),
        (",2020,2021\n0,5,7\n", "--header", {"header": True}, [[5, 7]]),
        ("a,b\n7,1,2\n3,4,5\n", "--index", {"index": True}, [[1, 2], [4, 5]]),
        ("1,234\t5\n", "--decimal", {"decimal": "."}, [[1234, 5]]),
        ("1.234;5\n", "--decimal", {"decimal": ","}, [[1234, 5]]),
        ("1,05\n2,5\n", "--decimal comma", {"decimal": ","}, [[1.05], [2.5]]),
        ("1,05\n2,5\n", "--delimiter", {"delimiter": ","}, [[1, 5], [2, 5]]),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, text, flag, hints, expected):
    with pytest.raises(ValueError, match=flag):
        read(text)
    assert_same(read(text, **hints), expected)


MARKET = "%%MatrixMarket matrix "


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,2\n\n3\n", "line 3 has 1 cell, but line 1 has 2"),
        ("1,2,3\n4,5\n6,7,8\n", "line 2 has 2 cells"),
        ("1,2\n3,\n", "line 2, column 2 is empty"),
        (",2\n3,4\n", "line 1, column 1 is empty"),
        ("a,b\n1,\n2,\n", "line 2, column 2 is empty"),
        ("1,x\n3,4\n", "line 1, column 2 is 'x'"),
        ("NA,NA\n3,4\n", "line 1, column 1 is 'NA'"),
        ("1,2\n#N/A,4\n", "line 2, column 1"),
        ("10%,3\n20%,4\n", "line 1, column 1"),
        ("(5),(7)\n4,8\n", "line 1, column 1"),
        (",a,a\n,1,2\n0,5,7\n", "line 2 may be a header"),
        ("1O\n2\n", "line 1, column 1"),
        ("1.5,nan\n", "column 2 is 'nan'"),
        ("1.5,1e999\n", "too large"),
        ("1_0,2\n", "column 1"),
        ("0.5,9007199254740993\n", "column 2 is an integer that no float holds"),
        ("1,5;2.5\n", "column 2.*decimal mark"),
        ('1,"2\n', "not closed"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
        (b"\x00\x01\x02\x00\x00\x00\x07\x07", "neither text"),
        ("1,2\n".encode("utf-16")[:-1], "truncated"),
        (gzip.compress(b"1,2\n" * 99)[:-9], "truncated"),
        (MARKET + "array integer general\n2 2\n1\n2\n3\n", "truncated.*line 5"),
        (MARKET + "array integer general\n1 1\n1.5\n", "line 3"),
        (MARKET + "coordinate real general\n2 2 1\n3 1 1.5\n", "line 3 lies outside"),
        (MARKET + "coordinate real general\n2 2 1\n1 1\n", "line 3 has 2 cells"),
        (MARKET + "coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        (MARKET + "coordinate real general\n9999999 9999999 0\n", "memory"),
        (MARKET + "coordinate real general\n", "ends before"),
        (MARKET + "coordinate real skew-symmetric\n2 2 2\n2 1 1\n2 2 5\n", "line 4 .* diagonal"),
        (MARKET + "coordinate complex hermitian\n2 2 1\n1 1 1 1\n", "line 3 .* diagonal"),
        (MARKET + "coordinate real general\n2 2 1\n1.5 1 1\n", "line 3 does not hold"),
        (MARKET[2:] + "coordinate integer general\n2 2 1\n1 1 5\n", "%%MatrixMarket"),
        (bz2.compress(b"1,2\n" * 99)[:-9], "truncated"),
        (lzma.compress(b"1,2\n" * 99)[:-9], "truncated"),
        (b"MATLAB 5.0 MAT-file, Platform", "MATLAB"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        (gzip.compress(b"PAR1\x15\x04"), "Parquet"),
        (gzip.compress(tarfile.TarInfo("m.csv").tobuf()), "tar archive"),
        (b"7z\xbc\xaf\x27\x1c", "archive"),
        (b"PK\5\6" + bytes(18), "zip archive"),
        (MARKET + "array pattern general\n1 1\n", "banner"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,  # compressed ones hold the time
)
def test_bad_files_are_refused_with_the_place(read, content, words):
    with pytest.raises(ValueError, match=f"m.csv: .*{words}"):
        read(content)


@given(st.text(alphabet='0123456789,;.\t \n"e-#x%', max_size=30) | st.binary(max_size=30))
def test_anything_is_read_or_refused(read, content):
    try:
        outcome = f"read {read(content).ndim}"
    except ValueError as error:
        outcome = str(error).split("m.csv: ")[1]
    assert outcome.startswith(("read 2", "line ", "column ", "one of ", "it ", "its ", "'"))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("scale", [1, 0.37, 0.5 + 2j])
def test_matrix_market_as_scipy_writes_it(read, rng, sparse, symmetry, scale):
    x = rng.integers(-2, 3, (5, 5)) * scale
    x = {"general": x[:3], "symmetric": x + x.T, "skew-symmetric": x - x.T, "hermitian": x + x.conj().T}[symmetry]
    saved = io.BytesIO()
    scipy.io.mmwrite(saved, scipy.sparse.coo_array(x) if sparse else x, symmetry=symmetry)
    matrix = read(gzip.compress(saved.getvalue()), "m.mtx.gz")
    assert_same(matrix, x)
    assert matrix.dtype == x.dtype


def test_a_real_matrix_market_file_holds_floats_unless_the_call_needs_integers(read):
    for values in ([12345678901234567, 0.5], [2**40, 3]):
        text = MARKET + "array real general\n1 2\n{}\n{}\n".format(*values)
        matrix = read(text)
        assert (matrix.dtype, matrix.tolist()) == (float, scipy.io.mmread(io.StringIO(text)).tolist())
    assert read(text, integers=True).dtype == np.int64
    assert read(MARKET + f"array integer general\n1 1\n{2**64 + 1}\n").tolist() == [[2**64 + 1]]


def test_a_matrix_market_banner_may_have_one_percent_sign(read):
    assert_same(read(MARKET[1:] + "coordinate integer general\n2 2 1\n1 1 5\n"), [[5, 0], [0, 0]])


def test_matrix_market_patterns_and_repeats(read):
    assert_same(read(MARKET + "coordinate pattern symmetric\n2 2 1\n2 1\n"), [[0, 1], [1, 0]])
    assert_same(read(MARKET + f"coordinate integer general\n1 1 2\n1 1 {2**62}\n1 1 {2**62}\n"), [[2**63]])


def saved(save, *arguments, **keywords):
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def test_numpy_files(read, tmp_path):
    assert not read(saved(np.save, WHOLE), "m.npy").flags.owndata  # mapped
    assert_same(read(saved(np.savez_compressed, only=REAL), "m.npz"), REAL)
    with pytest.raises(ValueError, match="x, y; name one as FILE:x"):
        read(saved(np.savez, x=WHOLE, y=REAL), "m.npz")
    assert_same(loading.read_matrix(f"{tmp_path}/m.npz:y", Hints(), print), REAL)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_files_stay_sparse(read, layout):
    matrix = read(saved(scipy.sparse.save_npz, scipy.sparse.coo_array(WHOLE).asformat(layout)), "m.npz")
    assert_same(matrix.toarray(), WHOLE)


def test_bad_numpy_files(read):
    huge = saved(np.lib.format.write_array_header_1_0, {"shape": (10**7,) * 2, "fortran_order": False, "descr": "<i8"})
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr("x.npy", huge)
    for content, words in [
        (saved(np.save, np.array([2**70], object)), "pickled"),
        (saved(np.savez, np.array([2**70], object)), "pickled"),
        (pickle.dumps(np.eye(2)), "neither text"),
        (saved(np.save, WHOLE)[:-1], "truncated"),
        (saved(np.save, WHOLE)[:40], "cut short"),
        (saved(np.savez, WHOLE)[:-30], "truncated"),
        (saved(np.save, ["a"]), "integers"),
        (huge, "memory"),
        (saved(np.savez, format="csr", shape=[1, 1], data=[1], indices=[10**9], indptr=[0, 1]), "damaged"),
        (saved(np.savez, format="csr", shape=[1, 1], data=[1]), "damaged"),
        (archive.getvalue(), "memory"),
    ]:
        with pytest.raises(ValueError, match=words):
            read(content, "m.npy")


def test_a_stream_that_expands_without_end_is_refused(read, monkeypatch):
    monkeypatch.setattr(loading, "usable_memory", lambda: 4000)
    with pytest.raises(ValueError, match="memory"):
        read(gzip.compress(b"1\n" * 1000))


@pytest.mark.parametrize("name", ["c.csv", "c.tsv", "c.txt.gz", "c.csv.bz2", "c.mtx.xz", "c.mtx", "c.npy", "c.npz"])
@given(data=st.data(), dtype=st.sampled_from(["i8", "f8", "f4", "c16"]))
def test_what_is_written_reads_back(tmp_path, name, data, dtype):
    finite = {"allow_nan": False, "allow_infinity": False}
    values = data.draw(arrays.arrays(dtype, arrays.array_shapes(min_dims=2, max_dims=2), elements=finite))
    write_matrix(str(tmp_path / name), values)
    back = loading.read_matrix(str(tmp_path / name), Hints(header=False, index=False), print)
    assert_same(back.astype(dtype), values)
    if name == "c.mtx":
        assert_same(scipy.io.mmread(tmp_path / name), values)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "c.csv"
    target.write_text("old")
    target.chmod(0o600)
    (tmp_path / "link.csv").symlink_to(target)
    with pytest.raises(KeyboardInterrupt), atomic.replacing(str(target)) as file:  # noqa: PT012
        file.write(b"half")
        raise KeyboardInterrupt
    assert (target.read_text(), sorted(os.listdir(tmp_path))) == ("old", ["c.csv", "link.csv"])
    write_matrix(str(tmp_path / "link.csv"), np.array([[1]]))
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("1\n", 0o600)
