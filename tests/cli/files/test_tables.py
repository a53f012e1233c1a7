"""Tables of text are read as they were meant, or refused with the place and the flag that settles the doubt."""

import argparse
import bz2
import gzip
import lzma
import pprint
import re
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rsmatmul.cli import inputs

from tests.support.harness import peak_of
from tests.support.oracles import assert_same

WHOLE = [[5, -2, 7], [14, 3, 22]]


@pytest.fixture
def read(tmp_path):
    """Give a function that reads content as A, with flags as a user types them. Any of those would change B."""
    parser = argparse.ArgumentParser()
    inputs.add_flags(parser)
    (tmp_path / "b.csv").write_text("7,5\n3,4\n")

    def read(content, flags="", **others):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        read.notes = []
        options = parser.parse_args(flags.split(), argparse.Namespace(**others))
        a, b = inputs.read_operands(options, [str(tmp_path / "a.csv"), str(tmp_path / "b.csv")], read.notes.append)
        assert b.tolist() == [[7, 5], [3, 4]]
        return a

    return read


def advice(error):
    return re.findall(r"--[a-z]+ \w+,auto", str(error))


def follow_advice(read, content, truths):
    """Return what a user gets who takes each offered flag that is true of the file."""
    flags = []
    while True:
        try:
            return read(content, " ".join(flags))
        except ValueError as error:
            offered = advice(error)
        taken = [flag for flag in offered if flag.removesuffix(",auto") in truths]
        if not taken:
            return None
        assert taken[0] not in flags, "a flag did not settle the question that it was offered for"
        flags.append(taken[0])


ODD_CELLS = ["", "{}%", "${}", "{} kg", "{},50 kr", "0x{}", "({})", "~{}", "{}x", "{}..5", "<{}", "{}/1", "{} 1"]
ODD_CELLS += ["about {}", "oops", "?", "-", "NA", "#N/A", "nan", "***", "#", "{}e", "USD {}"]
LABELS = [["alpha", "beta", "gamma", "delta"], ["Rome", "Oslo", "Bern", "Riga"], ["r1", "r2", "r3", "r4"]]
LABELS += [["Cost", "% change", "# of units", "Run # 4"], ["New York", "Lima", "La Paz", "Quito"]]
DELIMITERS = {",": "comma", ", ": "comma", ";": "semicolon", "\t": "tab", " ": "space", "   ": "space", "|": "bar"}


@st.composite
def damaged_tables(draw):
    """Draw a matrix, a file of it in some dialect, perhaps with one odd cell or row, and the flags that fit it."""
    height, width = draw(st.integers(2, 4)), draw(st.integers(2, 4))
    cell = draw(st.sampled_from([st.integers(-9, 99), st.integers(100, 999), st.integers(8, 999).map(lambda x: x / 8)]))
    matrix = draw(st.lists(st.lists(cell, min_size=width, max_size=width), min_size=height, max_size=height))
    delimiter = draw(st.sampled_from(list(DELIMITERS)))
    decimal = "." if "," in delimiter else draw(st.sampled_from(".,"))
    rows = [[repr(x).replace(".", decimal) for x in row] for row in matrix]

    i, j = draw(st.integers(0, height - 1)), draw(st.integers(0, width - 1))
    damage = draw(st.sampled_from(["none", "cell", "cell", "row", "short", "long"]))
    odd = draw(st.sampled_from(ODD_CELLS))
    labels = draw(st.sampled_from([None, None, "counted", *LABELS]))
    header = draw(st.sampled_from([None, "names"] + ["years"] * bool(labels))) or ("names" * (labels == "counted"))
    if damage == "cell":
        rows[i][j] = odd.format(rows[i][j])
    elif damage == "row":
        # Nothing tells these from a title, a header, a comment, or the empty rows around a spreadsheet's table.
        assume(i or header or (odd not in ("about {}", "oops") and ("{}" in odd or delimiter.strip(" "))))
        assume(labels or (odd != "#" and (odd or (0 < i < height - 1 and delimiter.strip(" ")))))
        rows[i] = [odd.format(x) for x in rows[i]]
    elif damage != "none":
        rows[i] = rows[i][:-1] if damage == "short" else [*rows[i], "7"]
    assume(labels or not any(row[0] == "#" for row in rows))

    if labels:
        rows = [[str(k) if labels == "counted" else labels[k], *row] for k, row in enumerate(rows)]
    if header:
        corner = "" if labels == "counted" or draw(st.booleans()) else "City"
        rows.insert(0, [corner] * bool(labels) + [f"v{k}" if header == "names" else f"202{k}" for k in range(width)])
    quoted = draw(st.booleans())
    mark = delimiter.strip() or delimiter[0]
    lines = [delimiter.join(f'"{x}"' if mark in x and quoted else x for x in row) for row in rows]
    lines = draw(st.sampled_from([[], [], ["Results of the second long trial run"], ["# saved by hand"]])) + lines
    text = draw(st.sampled_from(["\n", "\r\n"])).join([*lines, ""])
    truths = {f"--header {'yes' if header else 'no'}", f"--index {'yes' if labels else 'no'}", "--gaps no"}
    truths |= {f"--delimiter {DELIMITERS[delimiter]}", f"--decimal {'point' if decimal == '.' else 'comma'}"}
    truths.add("--comments no")
    is_clean = damage == "none" and (delimiter.strip(" ") or quoted or labels not in LABELS[3:])
    return matrix, text, truths, is_clean


@settings(max_examples=max(300, settings.default.max_examples))
@given(damaged_tables())
def test_one_odd_cell_or_row_never_gives_another_matrix(read, table):
    matrix, text, truths, is_clean = table
    outcome = follow_advice(read, text, truths)
    assert (outcome is None and not is_clean) or outcome.tolist() == matrix


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k,a,b,c\n% change,5,-2,7\n# of units,14,3,22\nTax,0,0,0\n", [*WHOLE, [0, 0, 0]]),
        ("k,a,b,c\nRun # 1,5,-2,7\nRun # 2,14,3,22\n", WHOLE),
        ("5 -2 7 # first, of two\n# 1 1 1\n14 3 22\n", WHOLE),
        ("#,a,b,c\n1,5,-2,7\n2,14,3,22\n", WHOLE),
        ('"1" 5 -2 7\n"2" 14 3 22\n', WHOLE),
        ("Results for 2020\nExported on 2020-01-01\na,b,c\nm,kg,s\n5,-2,7\n14,3,22\n", WHOLE),
        ("       a  b   c\nname           \nx      5 -2   7\ny     14  3  22\n", WHOLE),
        ("| a | b | c |\n|---|---|---|\n| 5 | -2 | 7 |\n| 14 | 3 | 22 |\n", WHOLE),
        ("My long title\nk\tCol 1\tCol 2\tCol 3\nx\t5\t-2\t7\ny\t14\t3\t22\n", WHOLE),
        ("# name: m\n# type: matrix\n# rows: 2\n# columns: 3\n 5 -2 7\n 14 3 22\n", WHOLE),
        ("2\u00a0500\n17\u00a0000\n", [[2500], [17000]]),
        ("5\u00a0200\n14\u00a03\n", [[5, 200], [14, 3]]),
        ("a;b\n1 200;3 400\n", [[1200, 3400]]),
        ("1 200;3\n4;5\n", [[1200, 3], [4, 5]]),
        (f"{'8' * 3000};2\n{'9' * 3000};4\n", [[int("8" * 3000), 2], [int("9" * 3000), 4]]),
        (f"{2**64 + 1},1\n", [[2**64 + 1, 1]]),
        ('"";"V1"\n"1";-1,5+2i\n"2";0+1i\n', [[-1.5 + 2j], [1j]]),
        (",a\n0,5\n0.5,7\n", [[5], [7]]),
        ("[ 5 -2  7]\n[14  3 22]\n", WHOLE),
        ("{{5, -2, 7}, {14, 3, 22}}", WHOLE),
        ("# m\nm = np.array([\n  [5, -2, 7,],\n  [14, 3, 22],\n])\n", WHOLE),
        ("\uff15,-2,7\n14,3,22\n", WHOLE),
        ("Place,Sizes,,\nk,a,b,c\n,-,-,-\nx,5,-2,7\ny,14,3,22\n", WHOLE),
        ('"1 200";3\n', [[1200, 3]]),
        ("[m],[kg]\n5,7\n", [[5, 7]]),
    ],
)
def test_forms(read, text, expected):
    matrix = read(text)
    assert_same(matrix, expected)
    assert matrix.dtype == np.array(expected).dtype


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("k,a,b\nx,10%,20%\ny,7,8\n", "line 2, column 2 is '10%'"),
        ("k,a,b\nx,,\ny,7,8\n", "line 2, column 2 is empty"),
        ("k\ta\tb\nx\t1\tabout 7.5\ny\t4\t1\nz\t8\t2\n", "line 2, column 3 is 'about 7.5'"),
        ("k,a,b,c\nx,12,x\ny,4,1,9\nz,8,2,6\n", "line 2 has 3 cells, but line 3 has 4"),
        ("San Jose 5 6\nLima 7 8\nOslo 9 1\n", "line 1 has 4 cells, but line 2 has 3"),
        ('k,a\n"Two words\nmore",5\ny,7\n', "line 3 has a quotation mark"),
        ('"r1";110 220\n"r2";330 440\n', "a space may separate cells"),
        ("about 25 about 92\n17 81\n44 75\n", "line 1 has 4 cells"),
        ("k,a,b\nx,1,2\n% change,5\ny,3,4\n", "line 3 may be a comment or a labelled row"),
        ('a,b\n4,"1,2,3"\n8,"5,6,7"\n', "line 2, column 2"),
        ("Run 1 5\nRun 2 7\n", "quote labels"),
        ("***** *****\n1.0 2.0\n", "line 1, column 1"),
        ("a,b\n?,?\n1,2\n", "line 2, column 1"),
        ("# name: m\n# type: diagonal matrix\n# rows: 2\n# columns: 2\n4\n5\n", "Octave's type 'diagonal matrix'"),
        ("# name: m\n# type: matrix\n# ndims: 3\n 1 1 2\n4\n5\n", "Octave's type"),
        ("# name: A\n# type: scalar\n1\n# name: B\n# type: scalar\n2\n", "2 Octave variables, A and B"),
        ("2 2 M\n1 1 5\n0 0 0\n", "SMS"),
        ("y =\n\n   1.0e+05 *\n\n    1.25\n    3.00\n", "line 3 .*scale factor"),
        ("     [,1] [,2]\n[1,]    5    7\n", "R's print"),
        (" (1.0,2.0) (3.0,4.0)\n", "pairs"),
        ("2+i,i\n3,2\n", "bare i"),
        (" 1.5E+00-2.5E+00\n 1.0E+00 6.0E+00\n", "line 1 .*touch"),
        (" 0.1000E+01 0.2500-130\n", "three-digit exponent"),
        ("[[1 2]\n [3 4]", "truncated"),
        ("[[1, 2],\n [3]]", "line 2 starts a row of 1"),
        ("[[[1, 2]], [[3, 4]]]", "one matrix"),
        ("[[1, 2]]\n[[3, 4]]", "one matrix"),
        ("[1 2\n 3 4]", "one long row or several"),
        ("[1 2; 3 4]", "'2;'"),
        ("[[1,5 200,5]]", "'5 200'"),
        (str(np.ones((99, 99))), "one matrix"),
        (str(np.ones((1, 9999))), "'...'"),
        ("7" * 10**5 + "x,1\n2,3\n", "line 1, column 1 is '777"),
        ("1," + "7" * 20_001, "line 1, column 2 is an integer of 20,001 digits, and the limit is 20,000"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(read, text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("Town,2020\nRiga,5\nBern,7\n", {"--header yes": [[5], [7]], "--header no": [[2020], [5], [7]]}),
        ("ISO,2020\nPER,5\n", {"--header yes": [[5]], "--header no": [[2020], [5]]}),
        ("0x1A 0x2\n3 4\n", {"--header yes": [[3, 4]], "--header no": None}),
        ("  2020 2021\nx 1 2\ny 3 4\n", {"--header yes": [[1, 2], [3, 4]], "--header no": None}),
        ("2,50 kr;2\n3,00 kr;4\n", {"--index yes": [[2], [4]], "--index no": None}),
        ("Two words\n1 5 6\n2 7 8\n", {"--index yes": [[5, 6], [7, 8]], "--index no": [[1, 5, 6], [2, 7, 8]]}),
        ("a,b\n5,1\n,\n7,2\n", {"--gaps yes": [[5, 1], [7, 2]], "--gaps no": None}),
        ("a\tb\n\t\n7\t2\n", {"--gaps yes": [[7, 2]], "--gaps no": None}),
        ("k,a\nx,1\n#y,2\nz,3\n", {"--comments yes": [[1], [3]], "--comments no": [[1], [2], [3]]}),
        ("#r1,1\n#r2,2\n", {"--comments yes": None, "--comments no": [[1], [2]]}),
        ("k,a,b\nunit,m,kg\nx,1,2\ny,3,4\n", {"--skip 2": [[1, 2], [3, 4]]}),
        ("110 220\t330\n", {"--delimiter space": [[110, 220, 330]], "--delimiter tab": [[110220, 330]]}),
        ("110 220; 330 440\n", {"--delimiter space": None, "--delimiter semicolon": [[110220, 330440]]}),
        (
            "| 110 220 |\n| 3 440 |\n",
            {"--delimiter space": [[110, 220], [3, 440]], "--delimiter bar": [[110220], [3440]]},
        ),
        ("1,5;\n2,5;\n", {"--delimiter comma": [[1, 5], [2, 5]], "--delimiter semicolon": [[1.5], [2.5]]}),
        ("r1 1,5\nr2 2,5\n", {"--delimiter comma": [[5], [5]], "--delimiter space": [[1.5], [2.5]]}),
        ("1,05\n2,5\n", {"--delimiter comma": [[1, 5], [2, 5]], "--decimal comma": [[1.05], [2.5]]}),
        ("1,234\t5\n", {"--decimal point": [[1234, 5]], "--decimal comma": [[1.234, 5]]}),
    ],
)
def test_each_flag_that_is_offered_gives_its_reading_and_leaves_the_other_file_alone(read, text, readings):
    with pytest.raises(ValueError, match="--") as refusal:
        read(text)
    assert advice(refusal.value) == [f"{flag},auto" for flag in readings]
    for flag, expected in readings.items():
        if expected is None:
            with pytest.raises(ValueError, match=r"line |no rows"):
                read(text, f"{flag},auto")
        else:
            assert_same(read(text, f"{flag},auto"), expected)


def test_flags_for_different_files_add_up(read):
    assert_same(read("Town,2020\nRiga,5\n", "--header yes,auto --header auto,no"), [[5]])


@pytest.mark.parametrize("show", [str, repr, lambda x: str(x.tolist()), lambda x: pprint.pformat(x.tolist())])
def test_bracketed_prints(read, rng, show):
    whole = rng.integers(-99, 99, (3, 40))
    for matrix in (whole, whole.astype("i2"), whole / 8, whole[:, :2] / 4 + 1j * whole[:, 2:4], whole > 0, whole[0]):
        assert_same(read(show(matrix)), np.atleast_2d(matrix))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_text(read, pack):
    assert_same(read(pack(b"5,-2,7\n") + pack(b"14,3,22\n")), WHOLE)


def test_nan_and_infinities_are_read_only_on_request(read):
    text = "nan,-Inf\nNA,1\n"
    assert str(read(text, nan_policy="propagate").tolist()) == "[[nan, -inf], [nan, 1.0]]"
    with pytest.raises(ValueError, match="--nan-policy propagate"):
        read(text)
    for text, words in (("1e999,1\n", "too large"), ("a,b\n1,2\n,\n", "line 3 is empty cells")):
        with pytest.raises(ValueError, match=words):
            read(text, nan_policy="propagate")


@pytest.mark.parametrize("compiled", [True, False])
def test_decimals_are_correctly_rounded(read, rng, monkeypatch, compiled):
    if compiled:
        pytest.importorskip("rsmatmul.cli.files._decimals")
    else:
        monkeypatch.setitem(sys.modules, "rsmatmul.cli.files._decimals", None)
    floats = rng.standard_normal(4000) * 10.0 ** rng.integers(-15, 15, 4000)
    ties = [(Decimal(x) + Decimal(np.nextafter(x, 0))) / 2 for x in floats.tolist()]
    cells = [f"{tie:.{digits}e}" for tie in ties for digits in (5, 15, 18, 19)]
    cells += ["5e-324", "1e-23", ".5", "5.", "+1.5E+0", "0.000000000000000000000001234", "4503599627370497.5", "1"]
    text = "".join(f"{x};{y}\n" for x, y in zip(cells[::2], cells[1::2], strict=True)).replace(".", ",")
    assert read(text).ravel().tolist() == [float(Fraction(cell)) for cell in cells]


@given(st.text("01.e+- ,\n", max_size=12))
@settings(max_examples=max(400, settings.default.max_examples))
def test_the_compiled_reader_takes_what_python_takes(text):
    read_rows = pytest.importorskip("rsmatmul.cli.files._decimals").read_rows
    out = np.empty(8)
    try:
        expected = [[float(x), float(y)] for x, y in (line.split(",") for line in text.split("\n") if line.strip())]
    except ValueError:
        expected = None
    height = read_rows(text + "\n", ",", ".", 2, out)
    assume("e1000" not in text.replace("+", "").replace("-", "") and not re.search("e[-+]?[01]{6}", text))
    assert repr(None if height < 0 else out[: 2 * height].reshape(-1, 2).tolist()) == repr(expected)
    assert read_rows("1,2\n", ",", ".", 2, out[:1]) == -1


@pytest.mark.parametrize("line", ["12\n", "1.5\n"])
def test_memory_is_a_few_times_the_matrix(read, line):
    content = gzip.compress(line.encode() * 300_000)
    matrix, peak = peak_of(read, content)
    assert matrix.shape == (300_000, 1)
    assert peak < 8 * matrix.nbytes + 3e6  # the batches and the read buffer are of fixed size


@pytest.mark.parametrize("grouper", ["\u00a0", "\u202f", "'", " "])
def test_one_column_with_grouped_thousands_and_decimal_commas_is_not_split(read, grouper):
    content = f"2{grouper}500,75\n13{grouper}000,10\n"
    with pytest.raises(ValueError, match="one number"):
        read(content)
    assert_same(follow_advice(read, content, ["--decimal comma", "--delimiter semicolon"]), [[2500.75], [13000.1]])


def test_one_column_with_grouping_commas_is_not_split_in_silence(read):
    with pytest.raises(ValueError, match="several cells or one number") as refusal:
        read("2,500.75\n13,000.10\n")
    assert_same(read("2,500.75\n13,000.10\n", " ".join(advice(refusal.value)[1:])), [[2500.75], [13000.1]])
    for content, words in (("2,500.75\n13,200.10\n", "group thousands"), ("2.500,75\n13.200,10\n", "decimal marks")):
        assert read(content).shape == (2, 2)
        assert words in read.notes[0]


@pytest.mark.parametrize("delimiter", ["\t", " ", "|", ","])
def test_a_point_that_may_group_thousands_among_integers_is_noted(read, delimiter):
    content = "1 2 3\n4.000 5 6\n7 8 -9\n".replace(" ", delimiter)
    assert read(content)[1, 0] == 4
    (note,) = read.notes
    assert read(content, advice(note)[0])[1, 0] == 4000
    for plain in ("0.125", "4.0000", "4.5", "4000.000", "4.000e3"):
        read(content.replace("4.000", plain))
        assert read.notes == []
    read(f"1.250{delimiter}2.500\n3.750{delimiter}5.000\n")
    assert read.notes == []
