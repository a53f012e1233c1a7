"""PyTorch's tensors serve as operands and as `out=`. PyTorch is large, so only `make torch` installs it."""

import numpy as np
import pytest

import rsmatmul as rs

from tests.support.oracles import assert_same
from tests.support.tiling import cut_into, operands, true_product

pytestmark = pytest.mark.heavy
torch = pytest.importorskip("torch")


@pytest.mark.parametrize("kind", ["integers", "floats", "complex"])
@pytest.mark.parametrize("rows", [0, 5])
def test_tensors_as_operands_and_as_out(kind, rows):
    a, b, _ = operands(kind, rows, 4, 3)
    left, right = torch.from_numpy(a), torch.from_numpy(b)
    out = torch.zeros(3, rows, dtype=left.dtype).T
    with cut_into(2, 3, 2):
        assert rs.matmul(left, right, out=out) is out
    assert_same(out.numpy(), true_product(a, b) if rows else a @ b)


def test_a_tensor_without_axes_and_one_made_for_inference():
    with torch.inference_mode():
        for_inference = torch.zeros(())
    for out in (torch.zeros(()), for_inference):
        assert rs.matmul([1.0, 2.0], [3.0, 4.0], out=out).item() == 11


@pytest.mark.parametrize(
    "write", [lambda x, out: rs.matmul(x, x, out=out), lambda x, out: rs.repair(x, x, out, out=out)]
)
def test_autograd_learns_that_a_saved_tensor_was_overwritten(write):
    weight, saved = torch.ones(1, 1, requires_grad=True), torch.full((1, 1), 2.0)
    loss = (weight * saved).sum()
    write(torch.full((1, 1), 4.0), saved)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_what_is_no_place_for_a_result(tmp_path):
    x = torch.ones(2, 2)
    np.save(tmp_path / "x.npy", x.numpy())
    mapped, mapped_again = (np.load(tmp_path / "x.npy", mmap_mode="r+") for _ in range(2))
    for a, out, error, words in [
        (x, x.T, ValueError, "overlaps a"),
        (mapped, torch.from_numpy(mapped_again), ValueError, "overlaps a"),
        (x, torch.ones(2).expand(2, 2), ValueError, "share their memory"),
        (x, x.clone().requires_grad_(), TypeError, "requires a gradient"),
        (x, torch.empty(2, 2, device="meta"), TypeError, "meta tensor"),
    ]:
        with pytest.raises(error, match=words):
            rs.matmul(a, torch.ones(2, 2), out=out)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("make", "product"),
    [
        (lambda: torch.tensor([1 + 2j]).to(torch.complex32), 1 + 2j),
        (lambda: torch.tensor([3.0]).to(torch.float8_e4m3fn), 3),
        (lambda: torch.quantize_per_tensor(torch.tensor([3.0]), 0.5, 0, torch.qint8), 3),
        (lambda: torch.tensor([1 + 2j]).conj(), 1 - 2j),
        (lambda: torch.tensor([3.0]).to_sparse(), 3),
    ],
)
def test_the_advice_for_a_tensor_that_cannot_be_read_gives_the_product(make, product):
    with pytest.raises(TypeError, match=r"a\.\w+\(\)") as refusal:
        rs.matmul(make(), [1])
    method = str(refusal.value).rpartition(" a.")[2].partition("(")[0]
    assert rs.matmul(getattr(make(), method)(), [1]) == product


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("shape", [(256, 256, 256), (500, 3000, 1), (1, 3000, 500), (7, 5, 3)])
def test_pytorchs_own_products_pass_and_zeros_do_not(dtype, shape, rng):
    m, k, n = shape
    a, b = (torch.from_numpy(rng.standard_normal(size)).to(dtype) for size in ((m, k), (k, n)))
    assert rs.check(a, b, a @ b)
    assert not rs.check(a, b, 0 * (a @ b))


def test_values_that_run_backwards_in_memory_are_written():
    c = np.array([[1.0, 2.0]])[::-1]
    assert rs.repair([[1.0]], c.copy(), c, out=torch.zeros(1, 2, dtype=torch.float64)).tolist() == [[1, 2]]


def test_bfloat16_tensors_take_results_and_repairs():
    a, ones = torch.tensor([[1, 2**-8, 2**-30]]).bfloat16(), torch.ones(3, 1).bfloat16()
    out, c = torch.zeros(1, 1).bfloat16(), torch.full((1, 1), 7).bfloat16()
    assert rs.matmul(a, ones, out=out).item() == 1.0078125
    assert torch.from_numpy(rs.repair(a, ones, c)).item() == 1.0078125
    assert rs.check(a, ones, rs.repair(a, ones, c))
    assert rs.repair(a, ones, c, out=c).item() == 1.0078125
    with pytest.raises(TypeError, match="holds bfloat16, but the result is float32"):
        rs.matmul(a, ones, out=out, dtype="float32")
