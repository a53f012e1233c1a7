"""Validation loses nothing about an operand in memory."""

import collections
import ctypes

import galois
import numpy as np
import pandas
import pytest
import xarray

import rsmatmul as rs
from rsmatmul.operands import tensors
from rsmatmul.operands.validation import as_integers, as_operand, as_operands
from rsmatmul.operands.views import transposed

from tests.support.oracles import assert_same

GF7 = galois.GF(7, compile="python-calculate")
GF256 = galois.GF(2**8, compile="python-calculate")
HIDDEN = np.ma.array([3, 4], mask=[False, True])


class Wrapper:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


class Rows:
    """This class is a sequence to NumPy, though it is registered as none."""

    def __init__(self, *rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        return self.rows[index]


def objects(*items):
    return np.fromiter(items, object)


@pytest.mark.parametrize("large", [3000000001, 2**53 + 1, 2**64 - 1])
@pytest.mark.parametrize(
    "make",
    [
        lambda x: [[np.uint64(x), -1]],
        lambda x: ((np.uint64(x), np.int8(-1)),),
        lambda x: Rows(collections.deque([np.array(x, np.uint64), -1])),
        lambda x: [np.uint64([x]), np.int64([-1])],
        lambda x: [Wrapper(np.uint64([x])), [-1]],
        lambda x: [pandas.Series(np.uint64([x])), pandas.Series([-1])],
        lambda x: pandas.DataFrame({"p": np.uint64([x]), "q": [-1]}),
        lambda x: pandas.DataFrame({"p": pandas.array([x], "UInt64"), "q": pandas.array([-1], "Int8")}),
        lambda x: pandas.DataFrame({"p": pandas.Categorical(np.uint64([x])), "q": [-1]}),
    ],
)
def test_unsigned_integers_beside_negative_ones_stay_integers(make, large):
    array = as_operand("a", make(large)).read_all()
    assert [(type(value), value) for value in array.ravel().tolist()] == [(int, large), (int, -1)]


@pytest.mark.parametrize(
    ("data", "dtype"),
    [
        ([[1, 2]], np.int64),
        ([[np.uint64(1), -2]], np.int64),
        ([2**63], object),
        ([type("Count", (int,), {})(2**70)], object),
        ([], np.int64),
        ([True], bool),
        ([1, 2.5], np.float64),
        ([2**60, 2.5], np.float64),
        ([2**70, 2.5], np.float64),
        ([np.float32(1)], np.float32),
        (objects(1, np.int8(2), True), object),
        (objects(1, 2j), np.complex128),
        (np.ones(2, ">f4"), np.float32),
        (bytearray(b"ab"), np.uint8),
        (pandas.Series([1], dtype="Int32"), np.int32),
        (pandas.DataFrame({"p": [1], "q": [0.5]}), np.float64),
        (np.ma.array([1, 2], mask=False), np.int64),
    ],
)
def test_the_type_that_an_operand_gets(data, dtype):
    operand = as_operand("a", data)
    assert type(operand.read_all()) is np.ndarray
    assert operand.dtype == operand.read_all().dtype == dtype
    assert operand.read_all().tolist() == np.array(data, object).tolist()


@pytest.mark.parametrize(
    "data",
    [
        [2**53 + 1, 0.5],
        [np.nan, 2**53 + 1],
        [np.int64([2**53 + 1]), np.float64([1])],
        pandas.DataFrame({"p": [2**53 + 1], "q": [np.nan]}),
        objects(2**1024, 0.5),
    ],
)
def test_an_integer_that_no_float_holds_is_refused_beside_floats(data):
    with pytest.raises(ValueError, match="no float holds"):
        as_operand("a", data)


@pytest.mark.parametrize(
    "data",
    [
        HIDDEN,
        HIDDEN.astype(object),
        [[1, 2], HIDDEN],
        [[[1, 2]], [HIDDEN]],
        [[1, np.ma.masked]],
        objects(1, np.ma.masked),
        Rows([1, 2], HIDDEN),
        Wrapper(HIDDEN),
        [[1, 2], Wrapper(HIDDEN)],
        [1, pandas.NA],
        pandas.Series([1, None], dtype="Int64"),
        pandas.array([1.5, None], dtype="Float64"),
        pandas.Series([1, None], dtype="category"),
        pandas.DataFrame({"p": pandas.array([1, None], "Int64")}),
        pandas.DataFrame({"p": pandas.array([1, None], "Int64"), "q": [0.5, 1]}),
    ],
)
def test_a_mask_is_never_lost(data):
    with pytest.raises(TypeError, match="a has masked entries"):
        as_operand("a", data)


@pytest.mark.parametrize(
    "data",
    [
        GF256([[2, 128]]),
        [GF256([2, 128])],
        [[GF256(2), GF256(128)]],
        Wrapper(GF256([[2, 128]])),
        np.ma.array(GF256([[2, 128]])),
        objects(GF256(2), GF256(128)).reshape(1, 2),
        pandas.DataFrame(objects(GF256(2), GF256(128)).reshape(1, 2)),
    ],
)
def test_a_field_is_never_lost(data):
    operand = as_operand("a", data)
    assert operand.field_class is GF256
    assert type(operand.read_all()) is np.ndarray
    assert_same(operand.read_all(), [[2, 128]])
    with pytest.raises(TypeError, match="extension field"):
        as_integers("a", data, 7)


def test_every_call_validates_its_operands():
    mixed, large = [[np.uint64(3000000001), -1]], [3000000001, 2]
    in_another_order = pandas.DataFrame([[1, 2], [3, 4]], columns=["p", "q"]), pandas.Series({"q": 100, "p": 1})
    with rs.ThreadCluster(4) as cluster:
        for multiply in (rs.matmul, lambda a, b: cluster.store(a) @ b, lambda a, b: rs.modmatmul(a, b, 2**63 - 25)):
            assert multiply(mixed, large).tolist() == [9000000005999999999]
            assert multiply(*in_another_order).tolist() == [201, 403]
            with pytest.raises(TypeError, match="masked"):
                multiply([[1, 2], HIDDEN], [1, 1])
    job = rs.PolynomialCode(1, 1, 1, 65537).encode(*in_another_order)
    assert job.decode({0: job.tasks[0]()}).value.tolist() == [201, 403]
    product = rs.matmul([[GF256(2), GF256(128)]], [[GF256(3)], [GF256(2)]])
    assert (type(product), product.tolist()) == (GF256, [[27]])


def test_what_is_no_operand_is_named():
    endless = []
    endless.append(endless)
    for data, error, words in [
        ([GF7(1), 2], TypeError, "ordinary numbers"),
        ([GF7([1]), GF256([1])], TypeError, "another"),
        ([[1, 2], [3]], ValueError, "rectangular"),
        (endless, ValueError, "nested more than"),
        (["1"], TypeError, "must hold integers"),
        ([1, None], TypeError, r"a\[1\] is a NoneType"),
        (objects(np.timedelta64(1, "s")), TypeError, "must hold integers"),
        (objects([1, 2], [3]), TypeError, "is a list"),
        (np.ones(2, np.longdouble), TypeError, "at most 64 bits"),
        ({1: 2}, TypeError, "is a dict"),
        (iter([1]), TypeError, "iterator"),
        (xarray.Dataset({"x": ("i", [1])}), TypeError, "Dataset"),
    ]:
        with pytest.raises(error, match=words):
            as_operand("a", data)


def test_arrays_are_not_copied_and_operands_pass_again():
    x = np.arange(6).reshape(2, 3)
    a, b = as_operands(x, pandas.DataFrame(x.T, copy=False))
    assert a.array is x
    assert np.shares_memory(b.array, x)
    assert np.shares_memory(transposed(a).array, x)
    again = as_operands(b, a, contracted=False)
    assert [(operand.name, operand.shape) for operand in again] == [("a", (3, 2)), ("b", (2, 3))]


class Tensor:
    """This tensor offers only DLPack. With a `code`, its 16-bit entries are exported as of that DLPack type."""

    def __init__(self, array, code=None, device=1, versioned=True, **attributes):
        self._array, self._code, self._device, self._versioned = array, code, device, versioned
        vars(self).update(attributes)

    def __dlpack_device__(self):
        return self._device, 0

    def __dlpack__(self, stream=None, **options):
        if options and not self._versioned:
            raise TypeError("unexpected keyword")
        capsule = self._array.__dlpack__(**options)
        if self._code is not None:
            # By dlpack.h, the type's code is byte 20 of a DLTensor, which is at byte 32 of the versioned form.
            versioned = "versioned" in repr(capsule)
            address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
            name = b"dltensor_versioned" if versioned else b"dltensor"
            address = address_in(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)
            ctypes.c_uint8.from_address(address + 32 * versioned + 20).value = self._code
            if hasattr(self, "without_memory"):
                ctypes.c_void_p.from_address(address + 32 * versioned).value = None
        return capsule


@pytest.mark.parametrize("versioned", [False, True])
def test_tensors_are_viewed_and_every_bfloat16_is_widened_exactly(versioned):
    ml_dtypes = pytest.importorskip("ml_dtypes")
    bits = np.arange(2**16, dtype=np.uint16).reshape(256, 256).T[::-1]
    assert np.shares_memory(as_operand("a", Tensor(bits, versioned=versioned)).array, bits)
    expected = bits.view(ml_dtypes.bfloat16).astype(np.float32)
    for data in (Tensor(bits, tensors.BFLOAT_CODE, versioned=versioned), bits.view(ml_dtypes.bfloat16)):
        operand = as_operand("a", data)
        assert (operand.dtype, operand.array, operand.narrow_type) == (np.float32, None, "bfloat16")
        np.testing.assert_array_equal(operand.read_all(), expected, strict=True)
        np.testing.assert_array_equal(operand.read(np.s_[3:9, 60:]), expected[3:9, 60:], strict=True)


@pytest.mark.parametrize(("name", "dtype"), [("float8_e4m3fn", "f4"), ("float8_e5m2", "f4"), ("int4", "i1")])
def test_other_narrow_types_are_widened(name, dtype):
    narrow = np.array([-6, 0, 3]).astype(getattr(pytest.importorskip("ml_dtypes"), name))
    for data in (narrow, list(narrow)):
        np.testing.assert_array_equal(as_operand("a", data).read_all(), np.array([-6, 0, 3], dtype), strict=True)


@pytest.mark.parametrize(
    ("attributes", "remedy"),
    [
        ({"device": 2}, r"a\.cpu\(\)"),
        ({"requires_grad": True}, r"a\.detach\(\)"),
        ({"is_neg": lambda: True}, r"a\.resolve_neg\(\)"),
        ({"is_conj": lambda: True}, r"a\.resolve_conj\(\)"),
        ({"layout": "torch.sparse_coo"}, r"a\.to_dense\(\)"),
        ({"get_mask": None}, "masked"),
        ({"code": tensors.UNSIGNED_CODE, "without_memory": True, "shape": (2,)}, "cannot read"),
        ({"code": 3}, r"a\.float\(\)"),
    ],
)
def test_a_tensor_that_cannot_be_read_is_refused_with_the_remedy(attributes, remedy):
    with pytest.raises(TypeError, match=remedy):
        as_operand("a", Tensor(np.ones(2, np.uint16), **attributes))


def test_integers_in_any_container_do_not_pass_through_floats():
    assert rs.matmul([[2**63 + 1, -1]], [[1], [1]])[0, 0] == 2**63
    with pytest.raises(ValueError, match="no float holds"):
        rs.matmul([[2**53 + 1, 0.5]], [[1], [1]])
    assert rs.matmul(range(2**63 - 1, 2**63 + 1), [-1, 1]) == 1
    assert rs.matmul(collections.deque([2**63 + 1, -(2**63)]), [1, 1]) == 1
    assert rs.matmul(pandas.DataFrame({"x": [2**53 + 1], "y": np.uint64([2**53])}), [1, -1])[0] == 1
