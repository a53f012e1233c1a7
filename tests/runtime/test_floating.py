"""`floating` and the C context manager under it set the floating-point environment, and put it back."""

import sys
import threading
import warnings
from contextvars import ContextVar

import numpy as np
import pytest

from rsmatmul.runtime import floating, scope, threads

from tests.support.process_state import MODES, WITHOUT_C, floating_mode, interrupted_at_every_moment, python

needs_c = pytest.mark.skipif(scope.DEFAULT_ENVIRONMENT is None, reason="needs the C extension")


def is_standard(step=3 * 2.0**-54, smallest=5e-324, smallest_normal=sys.float_info.min):
    return (1 + step, -1 - step, smallest * 2.0**1000 > 0, smallest_normal / 2 * 2) == (
        1.0000000000000002,
        -1.0000000000000002,
        True,
        smallest_normal,
    )


@needs_c
@pytest.mark.parametrize("mode", MODES)
def test_the_standard_environment_holds_inside_and_the_callers_outside(modes_library, mode):
    with floating_mode(modes_library, mode) as is_in_mode:
        assert not is_standard()
        callback = floating.in_current_environment(lambda *words, end: (is_in_mode(), words, end))
        with floating.default_environment():
            with floating.default_environment():
                assert is_standard()
            assert callback(1, end=2) == (True, (1,), 2)
            assert is_standard()
        assert is_in_mode()


@needs_c
def test_traps_are_off(modes_library):
    code = """
from rsmatmul.runtime import floating
from tests.support.process_state import floating_mode
with floating_mode(sys.argv[1], "traps") as is_in_mode:
    with floating.default_environment():
        print(float("1e308") * 10)
    print(is_in_mode())
"""
    with floating_mode(modes_library, "traps"):
        pass  # skips where there are none
    assert python(code, modes_library).split() == ["inf", "True"]


@needs_c
def test_float16_is_standard_even_if_it_was_not_at_import(modes_library):
    code = """
import numpy as np
from tests.support.process_state import floating_mode
infinity = np.full(20, np.inf, np.float16)
with floating_mode(sys.argv[1], "alternative half precision") as is_in_mode:
    from rsmatmul.runtime import floating
    with floating.default_environment():
        print(infinity.astype(np.float64)[0])
    print(is_in_mode())
"""
    with floating_mode(modes_library, "alternative half precision"):
        pass  # skips where there is no such mode
    assert python(code, modes_library).split() == ["inf", "True"]


def test_numpy_neither_raises_nor_warns_inside_but_does_in_a_callback():
    def overflow():
        return np.float64(1e308) * 10

    with np.errstate(all="raise"), warnings.catch_warnings(action="error"):
        callback = floating.in_current_environment(overflow)
        with floating.default_environment():
            assert overflow() == np.inf
            with pytest.raises(FloatingPointError):
                callback()
        assert set(np.geterr().values()) == {"raise"}


@needs_c
def test_helper_threads_work_in_the_standard_environment(modes_library):
    both = threading.Barrier(2, timeout=60)

    def look(item):
        both.wait()
        return is_standard()

    with floating_mode(modes_library, "downward"):
        assert sorted(threads.map_each(look, [0, 1], 2)) == [False, True]  # the caller's own thread is as it was


@needs_c
def test_an_exception_at_any_moment_leaves_the_callers_state(modes_library):
    def call():
        callback = floating.in_current_environment(is_standard)
        with floating.default_environment(), threads.limited(77):
            callback()

    with floating_mode(modes_library, "upward") as is_in_mode:
        before = (True, np.geterr(), threads.budget())
        after = [(is_in_mode(), np.geterr(), threads.budget()) for _ in interrupted_at_every_moment(call)]
    assert len(after) > 8
    assert after == [before] * len(after)


@needs_c
def test_a_scope_refuses_misuse():
    variable = ContextVar("variable", default=0)
    setting = scope.scoped(variable, 1)
    with pytest.raises(RuntimeError, match="not entered"):
        setting.__exit__(None, None, None)
    with setting, pytest.raises(RuntimeError, match="already entered"):
        setting.__enter__()
    assert variable.get() == 0
    with pytest.raises(ValueError, match="environment"):
        scope.scoped(variable, 1, b"short")


def test_without_c_a_harmful_state_is_refused_by_name(modes_library):
    code = """
import numpy as np
from rsmatmul.runtime import floating
from tests.support.process_state import MODES, floating_mode

def refusal(**keywords):
    try:
        with floating.default_environment(**keywords):
            return "accepted" if np.geterr()["over"] == "ignore" else "would warn"
    except FloatingPointError as error:
        return " ".join(mode for mode in MODES if mode in str(error))

print(refusal(), np.geterr()["over"], sep=",")
for mode in MODES:
    with floating_mode(sys.argv[1], mode):
        print(refusal(), refusal(subnormals=False), sep=",")
"""
    with floating_mode(modes_library, MODES[-1]):
        pass  # skips where it cannot be set
    rounding = [f"{mode},{mode}" for mode in MODES[:3]]
    subnormals = [f"{mode},accepted" for mode in MODES[3:]]
    assert python(WITHOUT_C + code, modes_library).splitlines() == ["accepted,warn", *rounding, *subnormals]
