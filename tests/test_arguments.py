"""The checks of arguments that all calls share take what is valid, and name what is not."""

import sys
from fractions import Fraction

import numpy as np
import pytest

from rsmatmul.arguments import byte_count, check_choice, flag, positive_number, shown, whole_number


@pytest.fixture(autouse=True)
def pythons_limit_on_digits():
    before = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(4300)
    yield
    sys.set_int_max_str_digits(before)


@pytest.mark.parametrize(
    ("value", "count"),
    [
        (7, 7),
        (np.uint64(2**63 + 1), 2**63 + 1),
        (2e9, 2 * 10**9),
        (np.float32(2.5), 2),
        ("2GB", 2 * 10**9),
        (" 512 MiB ", 512 << 20),
        ("1.1g", 1_100_000_000),
        (".5Ki", 512),
        ("2e9", 2 * 10**9),
        ("100B", 100),
    ],
)
def test_byte_counts(value, count):
    assert (byte_count("memory", value), type(byte_count("memory", value))) == (count, int)


@pytest.mark.parametrize(
    "value", [0, -1, 0.5, float("nan"), float("inf"), "", "GB", "-2GB", "2XB", "2iB", "1,5GB", "0kB"]
)
def test_bad_byte_counts(value):
    with pytest.raises(ValueError, match=r"^memory must"):
        byte_count("memory", value)


@pytest.mark.parametrize("value", [True, None, [1], b"1", 1j])
def test_what_is_no_byte_count(value):
    with pytest.raises(TypeError, match=r"^memory must"):
        byte_count("memory", value)


def test_flags():
    assert [flag("verify", value) for value in (True, np.True_, 1, 2, 1.0, np.array(True))] == [True] * 6
    assert [flag("verify", value) for value in (False, np.False_, 0, np.int8(0), 0.0)] == [False] * 5


@pytest.mark.parametrize("value", [None, "False", "", [], 0.5, float("nan"), np.array([True, False])])
def test_what_is_no_flag(value):
    with pytest.raises(TypeError, match=r"^verify must be True or False"):
        flag("verify", value)


def test_numbers_of_ordinary_size_are_shown_whole():
    values = [2**127 - 1, -5, np.int64(3), 0.5, True, "a\n"]
    assert [shown(value) for value in values] == [str(2**127 - 1), "-5", "3", "0.5", "True", "'a\\n'"]


@pytest.mark.parametrize(
    "check",
    [
        lambda huge: whole_number("name", -huge, least=1),
        lambda huge: whole_number("name", [huge]),
        lambda huge: whole_number("name", Fraction(huge, 3)),
        lambda huge: positive_number("name", -huge),
        lambda huge: byte_count("name", -huge),
        lambda huge: check_choice("name", huge, ["one"]),
    ],
)
def test_a_huge_number_makes_a_short_message(check):
    with pytest.raises((TypeError, ValueError), match=r"^name must .{10,100}$"):
        check(10**5000)
