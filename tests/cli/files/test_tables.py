"""Tables of text are read as they were meant, or refused with the place and the flag that settles the doubt."""

import argparse
import bz2
import gzip
import lzma
import pprint
import re
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rsmatmul.cli import inputs

from tests.support.harness import peak_of
from tests.support.oracles import assert_same

WHOLE, SMALL = [[5, -2, 7], [14, 3, 22]], [[1, 2], [3, 4]]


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
    """Return the sets of flags that an error offers."""
    return re.findall(r"((?:--[a-z]+ [\w:]+,auto ?)+) for \d+ x \d+", str(error))


def follow_advice(read, content, truths):
    """Return what a user gets who takes the offered flags that are true of the file. All others must work too."""
    try:
        return read(content)
    except ValueError as error:
        message = str(error)
    outcomes = {way: read(content, way) for way in advice(message)}
    assert outcomes or " --" not in message.replace("--nan-policy", "")
    true = (matrix for way, matrix in outcomes.items() if set(re.findall(r"(--.*?),auto", way)) <= set(truths))
    return next(true, None)


YEARS = [2020, 2021]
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
    corner = "AB"[bool(labels)], len(lines) - height + 1, chr(ord("@") + bool(labels) + width), len(lines)
    truths |= {"--comments no", "--cells {}{}:{}{}".format(*corner)}
    assume(header or text.lstrip(" ")[0] not in ",;|\t" or matrix[0][1])  # That is how pandas starts a file.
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
        ("p,q\n1,2,\n3,4,\n", SMALL),
        ("p,q,\n1,2\n3,4\n", SMALL),
        ("p,q,town\n1,2,m\n3,4,n\n", SMALL),
        ("1,2,Rome\n3,4,Oslo\n", SMALL),
        ("land,town,p,q,unit\nIT,Rome,1,2,kg\n,Pisa,3,4,g\n", SMALL),
        ('k,"p\n(kg)",q\n"Two words\nmore",1,2\ny,3,4\n', SMALL),
        ("k,p,q\nm,1,2\nn,3,4\n\nSource: the census of 2020\n", SMALL),
        ("1 2\n3 4\nPrinted on 3 May by the bank\n", SMALL),
        ("Version,2\nRows,2\n\nk,p,q\nm,1,2\nn,3,4\n", SMALL),
        (",,\n,1,2\n,3,4\n", SMALL),
        ("m,1,2\nn,3,4\n", SMALL),
        ("p,q\n1,2\n3,4\n", SMALL),
        ("Results of the trial\n1,2\n3,4\n", SMALL),
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("p,q\n0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("1,9\n2,8\n3,5\n", [[1, 9], [2, 8], [3, 5]]),
        ("1,2\n3,4\n4,6\n", [[1, 2], [3, 4], [4, 6]]),
        ("1,2.125\n3,4\n", [[1, 2.125], [3, 4]]),
        ("1.250\t2.500\n3.750\t5.000\n", [[1.25, 2.5], [3.75, 5]]),
        ("1990,2001\n1985,2010\n", [[1990, 2001], [1985, 2010]]),
        ("\u22121,2\n\u22123,4\n", [[-1, 2], [-3, 4]]),
        ("k;p;q\n{};1;2\n{};3;4\n".format("Бишкек", "Львів").encode("cp1251"), SMALL),
        ("k,p,q\n東京,1,2\n大阪,3,4\n".encode("shift_jis"), SMALL),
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
        ("k,a,b,c\nx,12,x\ny,4,1,9\nz,8,2,6\n", "line 2 has 3 cells, but line 4 has 4"),
        ("San Jose 5 6\nLima 7 8\nOslo 9 1\n", "line 1 has 4 cells, but line 3 has 3"),
        ('k,a\nx,5\ny,"7\n', "line 3 has a quotation mark"),
        ("k,a,b\nx,1,2\nUnited States of Ameri", "line 3 may be a footer"),
        ('"r1";110 220\n"r2";330 440\n', "one number or several cells"),
        ("k,a,b\nx,1,2\ny,3,4\nOsl", "line 4 may be a footer, or a row that was cut"),
        ("k,a\n0,5\n1,7\n2", "line 4 has 1 cell"),
        ("1,2\n3\n4\n5\n", "line 2 has 1 cell"),
        ("1 k\n2 M\n", "line 1, column 2"),
        ("about 25 about 92\n17 81\n44 75\n", "line 1 has 4 cells"),
        ("k,a,b\nx,1,2\n% change,5\ny,3,4\n", "line 3 may be a comment or a labelled row"),
        ('a,b\n4,"1,2,3"\n8,"5,6,7"\n', "line 2, column 2"),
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
        ("0x1A 0x2\n3 4\n", {"--header yes": [[3, 4]]}),
        ("  2020 2021\nx 1 2\ny 3 4\n", {"--header yes": [[1, 2], [3, 4]]}),
        ("2,50 kr;2\n3,00 kr;4\n", {"--index yes": [[2], [4]]}),
        ("Two words\n1 5 6\n2 7 8\n", {"--index yes": [[5, 6], [7, 8]], "--index no": [[1, 5, 6], [2, 7, 8]]}),
        ("a,b\n5,1\n,\n7,2\n", {"--gaps yes": [[5, 1], [7, 2]]}),
        ("a\tb\n\t\n7\t2\n", {"--gaps yes": [[7, 2]]}),
        ("k,a\nx,1\n#y,2\nz,3\n", {"--comments yes": [[1], [3]], "--comments no": [[1], [2], [3]]}),
        ("#r1,1\n#r2,2\n", {"--comments no": [[1], [2]]}),
        ("k,a,b\nunit,m,kg\nx,1,2\ny,3,4\n", {"--cells B3:C4": SMALL}),
        (
            "what,sales,sales\nyear,2020,2021\nm,1,2\nn,3,4\n",
            {"--cells B3:C4": SMALL, "--cells B2:C4": [YEARS, *SMALL]},
        ),
        (",a,b\n,10,20\nm,1,2\nn,3,4\n", {"--cells B3:C4": SMALL, "--cells B2:C4": [[10, 20], *SMALL]}),
        ("k,a,a\ndose,1,5\nm,1,2\nn,3,4\n", {"--cells B3:C4": SMALL, "--cells B2:C4": [[1, 5], *SMALL]}),
        (",a,a\nyear,2020,2021\ntown,,\nm,1,2\nn,3,4\n", {"--cells B4:C5": SMALL}),
        (",,p\na,1,5\na,2,7\n", {"--cells C2:C3": [[5], [7]], "--cells B2:C3": [[1, 5], [2, 7]]}),
        ("town,p,q\nm,1,2\nn,3,4\nTotal,,10\n", {"--cells B2:C3": SMALL}),
        ("p,q\n1,2\n3,4\n(2 rows)\n", {"--cells A2:B3": SMALL}),
        ("2020,2021\n1,2\n3,4\n", {"--header yes": SMALL, "--header no": [YEARS, *SMALL]}),
        ("k,7,9\nm,1,2\nn,3,4\n", {"--header yes": SMALL, "--header no": [[7, 9], *SMALL]}),
        ("0,1\n1,2\n3,4\n", {"--header yes": SMALL, "--header no": [[0, 1], *SMALL]}),
        ("0\n5\n7\n", {"--header yes": [[5], [7]], "--header no": [[0], [5], [7]]}),
        ("town,p,q\nm,1,2\nn,3,4\nTotal,4,6\n", {"--cells B2:C3": SMALL, "--cells B2:C4": [*SMALL, [4, 6]]}),
        ("town,p,q\nm,1,2\nn,3,4\nRazem,4,6\n", {"--cells B2:C3": SMALL, "--cells B2:C4": [*SMALL, [4, 6]]}),
        ("town,p,q\nm,1,2\nn,3,4\nMean,2,3\n", {"--cells B2:C3": SMALL, "--cells B2:C4": [*SMALL, [2, 3]]}),
        ("town,p,q\nTotal,4,6\nm,1,2\nn,3,4\n", {"--cells B3:C4": SMALL, "--cells B2:C4": [[4, 6], *SMALL]}),
        ("p,q\n1,2\n3,4\n4,6\n", {"--cells A2:B3": SMALL, "--cells A2:B4": [*SMALL, [4, 6]]}),
        (
            "k,p,q,All\nm,1,2,3\nn,3,4,7\nAll,4,6,10\n",
            {"--cells B2:C3": SMALL, "--cells B2:D4": [[1, 2, 3], [3, 4, 7], [4, 6, 10]]},
        ),
        ("year,p,q\n2020,1,2\n2021,3,4\n", {"--index yes": SMALL, "--index no": [[2020, 1, 2], [2021, 3, 4]]}),
        ("2020,1,2\n2021,3,4\n", {"--index yes": SMALL, "--index no": [[2020, 1, 2], [2021, 3, 4]]}),
        ("n,p,q\n1,1,2\n2,3,4\n", {"--index yes": SMALL, "--index no": [[1, 1, 2], [2, 3, 4]]}),
        ("id p q\n7 1 2\n9 3 4\n", {"--index yes": SMALL, "--index no": [[7, 1, 2], [9, 3, 4]]}),
        ("p q\n7 1 2\n9 3 4\n", {"--index yes": SMALL, "--index no": [[7, 1, 2], [9, 3, 4]]}),
        ("k,year,p\nm,2020,1\nn,2020,3\n", {"--cells C2:C3": [[1], [3]], "--cells B2:C3": [[2020, 1], [2020, 3]]}),
        ("p,user_id\n5,71\n3,18\n", {"--cells A2:A3": [[5], [3]], "--cells A2:B3": [[5, 71], [3, 18]]}),
        ("Run 1 5\nRun 2 7\n", {"--cells C1:C2": [[5], [7]], "--cells B1:C2": [[1, 5], [2, 7]]}),
        ("1,2,,5\n3,4,,7\n", {"--cells A1:B2": SMALL, "--cells D1:D2": [[5], [7]]}),
        ("p,q\n1,2\n3,4\nr,s\n5,7\n", {"--cells A2:B3": SMALL, "--cells A5:B5": [[5, 7]]}),
        ("Wert (kg)\n1,5\n7,25\n", {"--delimiter comma": [[1, 5], [7, 25]], "--decimal comma": [[1.5], [7.25]]}),
        (
            "2.500,75\n13.200,5\n",
            {"--delimiter comma": [[2.5, 75], [13.2, 5]], "--decimal comma": [[2500.75], [13200.5]]},
        ),
        ("1 2\n4.000 5\n", {"--decimal point": [[1, 2], [4, 5]], "--decimal comma": [[1, 2], [4000, 5]]}),
        (
            "1,2,3\n4.000,5,6\n",
            {"--decimal point": [[1, 2, 3], [4, 5, 6]], "--decimal comma": [[1, 2, 3], [4000, 5, 6]]},
        ),
        ("110 220\t330\n", {"--delimiter space": [[110, 220, 330]], "--delimiter tab": [[110220, 330]]}),
        ("110 220; 330 440\n", {"--delimiter semicolon": [[110220, 330440]]}),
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
    # An answer may come with that to the next question.
    ways = {flag: next(way for way in advice(refusal.value) if way.startswith(flag)) for flag in readings}
    assert all(way.startswith(tuple(readings)) for way in advice(refusal.value))
    for flag, expected in readings.items():
        assert_same(read(text, ways[flag]), expected)


@pytest.mark.parametrize("cells", ["B3:C4", "b3:c4", "$B$3:$C$4", "C4:B3"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_cells_are_taken_from_anything_around_them(read, cells, delimiter):
    text = "Sales,of,2020\n9,9,9,9,9\n#1,1,2,oops\n0,3,4\nTotal,4,6\n1\n".replace(",", delimiter)
    assert_same(read(text.replace("#", "r"), f"--cells {cells},auto"), SMALL)
    assert_same(read("k,p,q\n\n#1,1,2\nx,3,4\n".replace(",", delimiter), f"--cells {cells},auto"), SMALL)


@pytest.mark.parametrize(
    ("text", "cells", "words"),
    [
        ("1,2\n3,4\n", "A1:B3", "ends at line 2"),
        ("1,2\n3,4\n", "A1:C2", "line 1 has 2 cells, but --cells needs 3"),
        ("1,2\n3,4\n", "A1:ZZZZZZ2", "line 1 has 2 cells"),
        ("p,q\n3,4\n", "A1:B2", "line 1, column 1 is 'p'"),
        ("1,2\n,\n3,4\n", "A1:B3", "line 2 is empty cells"),
        ("[[1, 2], [3, 4]]", "A1:A1", "--cells is for tables"),
        ("%%MatrixMarket matrix array real general\n1 1\n5\n", "A3:A3", "--cells is for tables"),
    ],
)
def test_cells_that_are_no_matrix_are_refused(read, text, cells, words):
    with pytest.raises(ValueError, match=words):
        read(text, f"--cells {cells},auto")


def test_columns_past_z(read):
    assert_same(read(",".join(map(str, range(1, 60))), "--cells Z1:AB1,auto"), [[26, 27, 28]])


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


def test_decimals_are_correctly_rounded(read, rng):
    floats = rng.standard_normal(4000) * 10.0 ** rng.integers(-15, 15, 4000)
    ties = [(Decimal(x) + Decimal(np.nextafter(x, 0))) / 2 for x in floats.tolist()]
    cells = [f"{tie:.{digits}e}" for tie in ties for digits in (5, 15, 18, 19)]
    cells += ["5e-324", "1e-23", ".5", "5.", "+1.5E+0", "0.000000000000000000000001234", "4503599627370497.5", "1"]
    text = "".join(f"{x};{y}\n" for x, y in zip(cells[::2], cells[1::2], strict=True)).replace(".", ",")
    assert read(text).ravel().tolist() == [float(Fraction(cell)) for cell in cells]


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


@pytest.mark.parametrize("second", ["13,000.10", "13,200.10"])
def test_one_column_with_grouping_commas_is_not_split(read, second):
    matrix = follow_advice(read, f"2,500.75\n{second}\n", ["--delimiter semicolon", "--decimal point"])
    assert_same(matrix, [[2500.75], [float(second.replace(",", ""))]])


@pytest.mark.parametrize("cell", ["0.125", "4.0000", "4.5", "4000.000", "4.000e3"])
def test_a_point_that_cannot_group_thousands_is_decimal(read, cell):
    assert_same(read(f"1 2\n{cell} 5\n"), [[1, 2], [float(cell), 5]])


def test_cells_do_not_split_a_column_with_decimal_commas(read):
    with pytest.raises(ValueError, match="several cells or one number"):
        read("Wert\n1,5\n7,25\n", "--cells A2:A3,auto")
    assert_same(read("Wert\n1,5\n7,25\n", "--cells A2:A3,auto --decimal comma,auto"), [[1.5], [7.25]])
    assert_same(read("Wert\n1,05\n7,25\n", "--cells A2:B3,auto"), [[1, 5], [7, 25]])
    with pytest.raises(ValueError, match="at its comma or at its spaces"):
        read("x 1,5\ny 2,5\n", "--cells B1:B2,auto")
