"""Only kernels and converters touch large arrays. All else only slices them, so they could lie on another device."""

import numpy as np
import pytest

import rsmatmul as rs
from rsmatmul.caching import cache
from rsmatmul.field.kernels import conversion, dispatch, memory
from rsmatmul.operands.operand import Operand, Source

from tests.support.oracles import assert_same
from tests.support.tiling import cut_into, operands, true_product

# Sketches, surveys and weights stay on the host, and have only one axis longer than this. A block has two.
SHORT = 100
ROWS, TERMS, COLUMNS = 241, 250, 239


class Refused(AssertionError):
    pass


class StandIn:
    """This array tells its form and gives views of itself, but no entry."""

    def __init__(self, values):
        self.hidden = values
        for name in ("shape", "dtype", "ndim", "size", "itemsize", "nbytes", "strides", "flags"):
            setattr(self, name, getattr(values, name))

    def _view(self, values):
        if not isinstance(values, np.ndarray) or (values.size and not np.may_share_memory(values, self.hidden)):
            raise Refused("that is no view")
        return StandIn(values)

    def __getitem__(self, index):
        return self._view(self.hidden[index])

    def __len__(self):
        return len(self.hidden)

    def __getattr__(self, name):
        if name in ("real", "imag", "T"):
            return self._view(getattr(self.hidden, name))
        if name in ("reshape", "swapaxes", "transpose", "view"):
            return lambda *arguments: self._view(getattr(self.hidden, name)(*arguments))
        raise Refused(f"{name} was asked of a large array")

    def __setitem__(self, index, values):
        raise Refused("a large array was written to")


def shown(thing):
    """Return an argument as a loop on the host needs it. A large array must have come from `memory`."""
    if isinstance(thing, list | tuple) and not hasattr(thing, "_fields"):
        return type(thing)(map(shown, thing))
    if isinstance(thing, np.ndarray) and sum(length > SHORT for length in thing.shape) > 1:
        raise Refused(f"an array of the shape {thing.shape} was made on the host")
    return thing.hidden if isinstance(thing, StandIn) else thing


class Loops:
    """A kernel or a converter for stand-ins."""

    def __init__(self, loops):
        self._loops = loops

    def __getattr__(self, name):
        found = getattr(self._loops, name)
        return (lambda *arguments: found(*shown(arguments))) if callable(found) else found


def elsewhere(values):
    return Source(StandIn(values).__getitem__, lambda shape: 0, holders=())


@pytest.fixture
def on_stand_ins(monkeypatch):
    """Give a product of operands that are stand-ins, as all arrays that `memory` makes are."""
    kernel, converter = dispatch.current(), conversion.current_converter()
    if kernel.name == "blas":
        pytest.skip("NumPy's loops call each other, with arrays of their own")

    def hiding(function):
        return lambda *given, **more: StandIn(function(*shown(given), **more))

    def showing(function):
        return lambda *given: function(*shown(given))

    def product(a, b, **keywords):
        with monkeypatch.context() as patch:
            patch.setattr(dispatch, "current", lambda: Loops(kernel))
            patch.setattr(conversion, "_for_kernel", lambda name: Loops(converter))
            for name in ("empty", "copy", "contiguous", "joined"):
                patch.setattr(memory, name, hiding(getattr(memory, name)))
            for name in ("assign", "largest", "is_array"):
                patch.setattr(memory, name, showing(getattr(memory, name)))
            patch.setattr(memory, "reusing_allocator", lambda: memory.empty)
            left, right = (Operand(name, elsewhere(x), x.shape, x.dtype) for name, x in (("a", a), ("b", b)))
            return rs.matmul(left, right, **keywords).hidden

    yield product
    cache.clear()


@pytest.mark.parametrize("kind", ["floats", "integers", "prime"])
@pytest.mark.parametrize("split", [{}, {"split": (2, 2), "workers": 6, "audit": True}], ids=["default", "split"])
def test_a_product_of_arrays_that_only_the_loops_can_read(on_stand_ins, kind, split):
    a, b, keywords = operands(kind, ROWS, TERMS, COLUMNS)
    assert_same(on_stand_ins(a, b, **keywords, **split)[::60], true_product(a[::60], b, **keywords))


def test_such_a_product_in_tiles(on_stand_ins):
    a, b, _ = operands("floats", ROWS, TERMS, COLUMNS)
    with cut_into(130, 140, 120):
        assert_same(on_stand_ins(a, b)[::60], true_product(a[::60], b))


def test_a_stand_in_refuses_all_else():
    array = StandIn(np.ones((200, 200)))
    for use in (np.asarray, np.sum, lambda x: x.copy(), lambda x: x[0, 0], lambda x: x[[0]], lambda x: x.T.reshape(-1)):
        with pytest.raises(Refused):
            use(array)
    with pytest.raises(Refused):
        shown([array.hidden])
