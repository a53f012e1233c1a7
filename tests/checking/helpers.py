"""These helpers serve the tests of `check` and `repair`."""

from hypothesis import strategies as st

sides = st.integers(1, 9)


def wrong_at(verdict):
    assert bool(verdict) == (verdict.rows == ()) == (verdict.columns == ())
    return verdict.rows, verdict.columns
