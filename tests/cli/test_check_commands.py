"""`rsmatmul check` and `rsmatmul repair` give their verdicts, files and exit statuses."""

import json
import signal

import numpy as np
import pytest

from rsmatmul.cli.main import main


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *ignored: None)

    def command(line, **texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return main(line.split()), *capsys.readouterr()

    return command


def test_the_status_says_whether_the_product_is_right(command):
    status, out, _ = command("check a.csv b.csv c.csv", a="1,2\n3,4\n", b="5,6\n7,8\n", c="19,22\n43,50\n")
    assert (status, out.splitlines()[0]) == (0, "c is a @ b")
    assert command("check b.csv a.csv c.csv -q")[:2] == (1, "")
    assert command("check b.csv a.csv c.csv --transpose-a --transpose-b", c="19,43\n22,50\n")[0] == 0
    assert command("check a.csv b.csv c.csv --modulus 7", c="5,1\n1,1\n")[0] == 0
    status, out, _ = command("check a.csv b.csv c.csv --json", c="19,22\nnan,50\n")
    assert (status, json.loads(out)["rows"], json.loads(out)["columns"]) == (1, [1], [0])
    status, _, err = command("check a.csv b.csv c.csv", c="19,22\n")
    assert (status, "c has the shape (1, 2)" in err) == (2, True)
    assert command("check a.csv b.csv c.csv", a="1,2\nnan,4\n", c="19,22\n43,50\n")[0] == 2


def test_text_does_not_say_its_type_of_float_or_that_it_is_a_vector(command, rng):
    a, b = rng.random((3, 5), np.float32), rng.random(5, np.float32)
    for name, array in (("a", a), ("b", b), ("c", a @ b)):
        np.save(name, array)
    np.savetxt("c.csv", a @ b, "%.9g")
    assert command("check a.npy b.npy c.csv")[0] == 1
    assert command("check a.npy b.npy c.csv --computed-in float32")[0] == 0
    assert command("check a.npy b.npy c.npy")[0] == 0
    assert command("check a.npy b.npy c.npy --computed-in float16")[0] == 2


def test_a_product_that_wrapped_round_is_repaired_as_text_and_refused_as_int64(command, tmp_path):
    line = "repair a.csv b.csv c.csv"
    status, out, err = command(line, a=f"{2**62},{2**62}\n1,1\n", b="4,1\n4,0\n", c=f"0,{2**62}\n8,1\n")
    assert (status, out) == (0, f"{2**65},{2**62}\n8,1\n")
    assert "wrong in 1 row and 1 column" in err
    assert command(f"{line} -o d.npy")[0] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "b.csv", "c.csv"]


@pytest.mark.parametrize("output", ["c.npy", "d.zarr"])
def test_files_are_repaired_within_a_budget_and_in_their_own_place(command, output, rng):
    zarr = pytest.importorskip("zarr")
    a, b = rng.integers(-99, 99, (300, 4)), rng.integers(-99, 99, (4, 300))
    wrong = a @ b
    wrong[[5, 250], [299, 0]] = 7777777
    np.save("a.npy", a)
    zarr.create_array("b.zarr", data=b)
    np.save("c.npy", wrong)
    assert command(f"repair a.npy b.zarr c.npy -o {output} --memory 5MB --dtype int32 -q") == (0, "", "")
    repaired = np.load(output) if output == "c.npy" else zarr.open_array(output)[:]
    np.testing.assert_array_equal(repaired, (a @ b).astype(np.int32), strict=True)
    assert command(f"check a.npy b.zarr {output} --memory 5MB")[0] == 0


@pytest.mark.parametrize(
    ("a", "b", "flags", "product"),
    [
        ("p,q\n1,10\n", "name,w\nq,2\np,3\n", "", "23"),
        ("p,q\n1,10\n", "w,name\n2,q\n3,p\n", "", "23"),
        ("k,v\np,1\nq,10\n", "q,p\n2,3\n", "--transpose-a --transpose-b", "23"),
        ("2020,2021\n1,10\n", "year,w\n2021,2\n2020,3\n", "--header yes --index no,yes", "23"),
        ("Sales\nk,p,q\nx,1,10\nTotal,1,10\n", "name,w\nq,2\np,3\n", "--cells B3:C3,B2:B3", "23"),
        ("p,q\nkg,g\n1,10\n", "name,w\nq,2\np,3\n", "", "23"),
        ("\u00e9,q\n1,10\n", "name,w\nq,2\ne\u0301,3\n", "", "23"),
        ("p,q\n1,10\n", ",w\n0,2\n1,3\n", "", "32"),
        ("p,q\n1,10\n", '"","w"\n"1",2\n"2",3\n', "", "32"),
        ("p,q\n1,10\n", "2\n3\n", "", "32"),
        ("p,q\n1,10\n", "name,w\nq,2\nr,3\n", "--labels no", "32"),
    ],
)
def test_files_are_matched_by_their_labels(command, a, b, flags, product):
    assert command(f"multiply a.csv b.csv -q {flags}", a=a, b=b)[:2] == (0, f"{product}\n")


def test_labels_that_differ_are_refused_with_the_flag(command):
    status, _, err = command("multiply a.csv b.csv", a="p,q\n1,10\n", b="name,w\nq,2\nr,3\n")
    assert (status, "the label 'p'" in err, "--labels no" in err) == (2, True, True)


def test_the_labels_of_c_are_matched_too(command):
    files = {"a": "k,p,q\nm,1,2\nn,3,4\n", "b": "k,x,y\nq,0.0,1.0\np,1.0,0.5\n"}
    assert command("check a.csv b.csv c.csv", c="k,y,x\nn,5.5,3\nm,2.5,1\n", **files)[0] == 0
    assert command("check a.csv b.csv c.csv --computed-in float32")[0] == 0
    assert command("check a.csv b.csv c.csv", c="k,y,x\nn,1,2.5\nm,3,5.5\n")[0] == 1
    np.save("v", [1, 10])
    assert command("check a.csv v.npy c.csv", c="k,v\nn,43\nm,21\n")[0] == 0
