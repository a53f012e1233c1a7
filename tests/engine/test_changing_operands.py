"""An entry that changes during a call has one value in the whole result, or the call raises."""

import sys
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rsmatmul as rs

from tests.support.oracles import exact_product, seeds
from tests.support.tiling import Sliced, cut_into, operands

SHAPES = [((5, 3), (3, 4)), ((3, 2, 3), (3, 3, 2)), ((4, 2, 3), (3, 2)), ((2, 3), (4, 3, 2))]
SHAPES += [((5, 1, 2, 3), (2, 3, 2)), ((2, 2, 3), (5, 1, 3, 2)), ((2, 1, 3, 1, 2), (1, 4, 1, 2, 1))]


class Changing(Sliced):
    """One entry grows by 1 after so many readings of the array."""

    def __init__(self, values, entry, readings):
        super().__init__(values.copy())
        self._entry, self._readings = entry, readings

    def __getitem__(self, window):
        part = self.values[window].copy()
        self._readings -= 1
        self.values.flat[self._entry] += self._readings == 0
        return part


def is_of_one_value(call, old, new):
    try:
        return call().tolist() in (old.tolist(), new.tolist())
    except ValueError as error:
        return "changed while" in str(error)


@given(
    st.sampled_from(SHAPES),
    st.integers(0, 1),
    st.sampled_from([None, 65537]),
    st.none() | st.tuples(*[st.integers(1, 3)] * 5),
    st.integers(1, 12),
    seeds,
)
@settings(max_examples=3 * settings().max_examples)
def test_an_entry_that_changes_between_any_two_readings(shapes, side, modulus, tiling, readings, seed):
    rng = np.random.default_rng(seed)
    old = [rng.integers(1, 99, shape) for shape in shapes]
    new, given = [x.copy() for x in old], list(old)
    entry = int(rng.integers(old[side].size))
    new[side].flat[entry] += 1
    given[side] = Changing(old[side], entry, readings)

    def call():
        if tiling is None:
            return rs.matmul(*given, modulus=modulus)
        with cut_into(*tiling, section_stack=tiling[3]):
            return rs.matmul(*given, modulus=modulus)

    assert is_of_one_value(call, exact_product(*old, modulus), exact_product(*new, modulus))


@pytest.mark.parametrize("has_checkpoint", [False, True])
@pytest.mark.parametrize("side", [0, 1])
def test_a_broadcast_matrix_that_changes_between_sections(side, has_checkpoint, tmp_path):
    pair = [np.ones((600, 1, 1, 1)), np.ones((2, 1, 1))][:: -1 if side == 0 else 1]
    keywords = {"out": np.zeros((600, 2, 1, 1)), "checkpoint": tmp_path / "c"} if has_checkpoint else {}

    def change(event):
        pair[side].flat[0] = 2

    with pytest.raises(ValueError, match=f"{'ab'[side]} changed while it was read"):
        rs.matmul(*pair, memory="1MB", progress=change, **keywords)


@pytest.mark.parametrize("kind", ["integers", "floats", "prime"])
@pytest.mark.parametrize("section", [2, 100])
@pytest.mark.parametrize("for_how_long", [1, 100])
def test_an_operand_that_changes_between_two_readings_is_refused(kind, section, for_how_long):
    a, b, keywords = operands(kind, 6, 4, 2)

    class Changing(Sliced):
        readings = 0

        def __getitem__(self, window):
            values = super().__getitem__(window).copy()
            self.readings += 1
            if 3 < self.readings <= 3 + for_how_long:
                values[0, 0] = -values[0, 0]
            return values

    with cut_into(2, 2, 2, section=section), pytest.raises(ValueError, match="b changed while it was read"):
        rs.matmul(a, Changing(b), **keywords)


def test_an_operand_that_changes_between_two_sections_is_refused():
    a, b, _ = operands("floats", 6, 4, 6)

    def change(event):
        if event.tiles_done:
            b[0, 0] = 0.125

    with cut_into(2, 2, 4, section=2), pytest.raises(ValueError, match="b changed while it was read"):
        rs.matmul(a, Sliced(b), progress=change)


@pytest.mark.parametrize("memory", [None, "2MB"])
def test_an_entry_that_another_thread_flips_has_one_value_in_the_product(memory):
    a, b = np.full((200, 60), 2**20), np.full((60, 400), 2**20)
    stop = threading.Event()

    def flip():
        while not stop.is_set():
            b[7, 9] ^= 3

    flipper = threading.Thread(target=flip)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    flipper.start()
    try:
        for _ in range(15):
            try:
                product = rs.matmul(a, b, memory=memory)
            except ValueError as error:
                assert "changed" in str(error)  # noqa: PT017
            else:
                assert set(product[:, 9].tolist()) in ({60 << 40}, {(60 << 40) + (3 << 20)})
    finally:
        stop.set()
        flipper.join()
        sys.setswitchinterval(interval)
