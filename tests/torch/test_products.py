"""Every spelling of a product is correctly rounded, forwards and backwards, and has PyTorch's type and shape."""

import math
import re
from contextlib import nullcontext

import ml_dtypes
import numpy as np
import pytest

import rsmatmul as rs

from tests.support.float_oracles import assert_correctly_rounded, exact

pytestmark = pytest.mark.heavy
torch = pytest.importorskip("torch")
F, nn = torch.nn.functional, torch.nn

MODES = [nullcontext, torch.no_grad, torch.inference_mode]
FLOATS = [torch.float64, torch.float32, torch.float16, torch.bfloat16]


def array(x):
    if x.dtype == torch.bfloat16:
        return x.float().numpy(force=True).astype(ml_dtypes.bfloat16)
    return x.numpy(force=True)


def assert_is_product(result, a, b):
    widened = (array(x.float() if x.itemsize == 2 else x) for x in (a, b))
    assert_correctly_rounded(array(result), exact(*widened))


def cancelling(rows, columns, dtype=torch.float32):
    """Return operands whose large terms cancel, so that no sum in their own type, or in float32, is right."""
    a, b = torch.randn(rows, 40, dtype=dtype), torch.randn(40, columns, dtype=dtype)
    a[:, 0], a[:, -1], b[0], b[-1] = 2.0**14, -(2.0**14), 2.0**14, 2.0**14
    return a, b


def entrywise(dot):
    return lambda a, b: torch.stack([torch.stack([dot(row, column) for column in b.T]) for row in a])


def zeros(a, b):
    return a.new_zeros(len(a), b.shape[1])


def nans(a, b):
    return zeros(a, b) + math.nan


SPELLINGS = {
    "@": lambda a, b: a @ b,
    "mm": torch.mm,
    "mm, out": lambda a, b: torch.mm(a.detach(), b.detach(), out=a.new_empty(0)),
    "matmul, out": lambda a, b: torch.matmul(a.detach(), b.detach(), out=zeros(a, b)),
    "broadcast": lambda a, b: (a.expand(2, 3, *a.shape) @ b.expand(3, *b.shape))[1, 2],
    "linear": lambda a, b: F.linear(a, b.T),
    "linear, bias": lambda a, b: F.linear(a[None], b.T, b.new_zeros(b.shape[1]))[0],
    "linear, strided": lambda a, b: F.linear(torch.stack([a, a]).transpose(0, 1), b.T)[:, 1],
    "mv": lambda a, b: torch.stack([a.mv(column) for column in b.T], 1),
    "vector @": lambda a, b: torch.stack([row @ b for row in a]),
    "addmv": lambda a, b: torch.stack([torch.addmv(a.new_zeros(1), a, column) for column in b.T], 1),
    "dot": entrywise(torch.dot),
    "vdot": entrywise(lambda x, y: torch.vdot(x.conj(), y)),
    "inner": lambda a, b: torch.inner(a, b.T),
    "inner of vectors": entrywise(torch.inner),
    "inner, method": entrywise(torch.Tensor.inner),
    "vecdot": lambda a, b: torch.linalg.vecdot(a.conj()[:, :, None], b, dim=1),
    "vecdot, as exported": lambda a, b: torch.ops.aten.linalg_vecdot.default(a.conj()[:, None], b.T),
    "tensordot": lambda a, b: torch.tensordot(a, b, 1),
    "tensordot, lone": entrywise(lambda x, y: torch.tensordot(x.view(5, 8), y.view(5, 8).T, ([0, 1], [1, 0]))),
    "bmm": lambda a, b: torch.bmm(a[None], b[None])[0],
    "addmm": lambda a, b: torch.addmm(nans(a, b), a, b, beta=0),
    "addmm_": lambda a, b: zeros(a, b).addmm_(a, b),
    "baddbmm": lambda a, b: torch.baddbmm(zeros(a, b), a[None], b[None])[0],
    "addbmm": lambda a, b: torch.addbmm(zeros(a, b), torch.stack(a.chunk(4, 1)), torch.stack(b.chunk(4))),
    "einsum": lambda a, b: torch.einsum("ik,kj->ij", a, b),
    "multi_dot": lambda a, b: torch.linalg.multi_dot([a, b]),
    "bilinear": lambda a, b: F.bilinear(a, a.new_ones(len(a), 1), b.T[:, :, None]),
    "vmap": lambda a, b: torch.vmap(lambda row: row @ b)(a),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_is_correctly_rounded(spelling, mode):
    for dtype in FLOATS + [torch.complex64] * (spelling != "bilinear"):
        a, b = cancelling(3, 2, dtype)
        for wrap_a, wrap_b in [(torch.clone, torch.clone), (torch.clone, nn.Parameter), (nn.Parameter, torch.clone)]:
            left, right = wrap_a(a), wrap_b(b)
            with mode(), rs.torch.exact():
                result = SPELLINGS[spelling](left, right)
            assert result.dtype == dtype
            assert_is_product(result, a, b)


def test_pytorch_alone_gets_those_products_wrong():
    a, b = cancelling(3, 2)
    with pytest.raises(AssertionError):
        assert_is_product(a @ b, a, b)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex128])
def test_the_backward_pass_is_correctly_rounded(dtype):
    gradient, weight = cancelling(4, 5, dtype)
    x, weight = torch.randn(4, 5, dtype=dtype, requires_grad=True), nn.Parameter(weight)
    with rs.torch.exact():
        F.linear(x, weight).backward(gradient)
    assert_is_product(x.grad, gradient, weight.conj())
    assert_is_product(weight.grad, gradient.T, x.conj())


def test_the_bias_is_added_to_the_rounded_product():
    (a, b), bias = cancelling(8, 8), torch.randn(8)
    with rs.torch.exact():
        product, affine, scaled = a @ b, F.linear(a, b.T, bias), torch.addmm(bias, a, b, beta=3, alpha=0.1)
    assert torch.equal(affine, product + bias)
    assert torch.equal(scaled, product * 0.1 + bias * 3)


def test_lazy_conjugates_and_negations_count():
    a, b, c = (torch.randint(-9, 9, (3, 3, 2)).double() for _ in range(3))
    a, b, c = map(torch.view_as_complex, (a, b, c))

    def work():
        sums = torch.addmm(c.conj(), a.mH, b), a.conj().imag @ b.real
        return *sums, torch.linalg.pinv(a), torch.fft.hfft(a), torch.subtract(a, 1.0)

    for mode in MODES:
        with mode(), rs.torch.exact():
            found = work()
        torch.testing.assert_close(found, work())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_rounds_the_product_of_the_cast_operands_once(dtype, mode):
    a, b = cancelling(6, 5)
    weight = nn.Parameter(b.T)
    with mode(), torch.autocast("cpu", dtype), rs.torch.exact():
        result = F.linear(a, weight)
    assert result.dtype == dtype
    assert_is_product(result, a.to(dtype), b.to(dtype))


def test_autocast_reaches_the_parts_of_an_operation_in_inference_mode():
    x, cell = torch.randn(4, 4), nn.GRU(4, 4)

    def types():
        results = torch.einsum("ij,jk", x, x), x.inner(x), cell(x @ x)[0], torch.cdist(x, x), torch.kron(x, x)
        return [result.dtype for result in results]

    with torch.inference_mode(), torch.autocast("cpu"):
        assert rs.torch.exact()(types)() == types()


def test_alpha_keeps_float16_from_overflowing_and_zero_ignores_nan():
    a = torch.full((1, 64), 40, dtype=torch.half)
    with rs.torch.exact():
        assert torch.addmm(a[0, 0], a, a.T, beta=0, alpha=1 / 8).item() == 12800
        assert torch.addmm(a[0, 0], a * math.nan, a.T, alpha=0).item() == 40


def test_operands_and_results_can_still_be_resized():
    a, weight = torch.ones(2, 2), nn.Parameter(torch.ones(2, 2))
    with torch.no_grad(), rs.torch.exact():
        results = a @ a, a @ weight
    for x in (a, weight, *results):
        assert x.untyped_storage().resizable()


def test_bfloat16_is_not_rounded_through_float32():
    a = torch.tensor([1, 2**-8, 2**-40], dtype=torch.bfloat16)  # That is just past a tie.
    with rs.torch.exact():
        assert (a @ torch.ones_like(a)).item() == 1 + 2**-7


@pytest.mark.parametrize("wrap", [torch.clone, nn.Parameter])
def test_nan_and_infinities_go_through(wrap):
    a = torch.tensor([[math.inf, 1], [math.nan, 0], [3e38, 3e38], [1, 2]])
    b = torch.tensor([[1, 0, -1, 1], [1, 1, 1, math.inf]])
    with rs.torch.exact():
        result = a @ wrap(b)
    torch.testing.assert_close(result, a @ b, rtol=0, atol=0, equal_nan=True)
    with pytest.raises(ValueError, match="only finite numbers"), rs.torch.exact(nan_policy="raise"):
        a @ wrap(b)


def test_integers_keep_their_type_and_never_wrap():
    a = torch.tensor([[100, 100]], dtype=torch.int8)
    with rs.torch.exact(precision=30):
        assert torch.equal(a.int() @ a.T.int(), torch.tensor([[20000]], dtype=torch.int32))
        assert torch._int_mm(a, a.T).tolist() == [[20000]]
        with pytest.raises(OverflowError, match="int8"):
            a @ a.T


def test_a_modulus_is_for_integers():
    with rs.torch.exact(modulus=7):
        assert (torch.tensor([5, 1]) @ torch.tensor([5, 1])).item() == 5
        with pytest.raises(ValueError, match="needs tensors of integers"):
            torch.ones(2) @ torch.ones(2)


@pytest.mark.parametrize("shapes", [((0, 3), (3, 2)), ((2, 0), (0, 3)), ((0, 2, 3), (0, 3, 2)), ((0,), (0,))])
@pytest.mark.parametrize("wrap", [torch.clone, nn.Parameter])
def test_empty_operands(shapes, wrap):
    a, b = map(torch.ones, shapes)
    with rs.torch.exact():
        results = a @ wrap(b), wrap(a) @ b
    torch.testing.assert_close(results, (a @ b, a @ b))


def test_results_are_laid_out_as_pytorchs_and_meta_tensors_pass():
    x, weight = torch.randn(5, 3), nn.Parameter(torch.randn(3, 4))
    with rs.torch.exact():
        assert (x @ weight).is_contiguous()
        assert (x.to("meta") @ weight.to("meta")).shape == (5, 4)


MISTAKES = [
    lambda x: x @ x[:2],
    lambda x: x @ x.double(),
    lambda x: torch.mm(x[0], x),
    lambda x: torch.bmm(x[None], x.expand(2, 3, 3)),
    lambda x: x.bool() @ x.bool(),
    lambda x: torch.mm(x, x, out=x.double()),
    lambda x: x[0].clone().addmm_(x, x),
    lambda x: torch._int_mm(x, x),
    lambda x: torch.linalg.vecdot(x, x, out=x[0].int()),
]


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_pytorchs_own_error(mistake):
    with pytest.raises(RuntimeError) as own:
        mistake(torch.ones(3, 3))
    with pytest.raises(RuntimeError, match=re.escape(str(own.value))), rs.torch.exact():
        mistake(torch.ones(3, 3))


DIFFERENTIATED = {
    "linear": (F.linear, [(2, 3, 4), (5, 4), (5,)]),
    "baddbmm": (lambda c, a, b: torch.baddbmm(c, a, b, beta=2, alpha=-3), [(2,), (2, 3, 4), (2, 4, 2)]),
    "addbmm": (torch.addbmm, [(3, 2), (2, 3, 4), (2, 4, 2)]),
    "addmv": (torch.addmv, [(3,), (3, 4), (4,)]),
    "einsum": (lambda a, b: torch.einsum("bij,bkj->ik", a, b), [(2, 3, 4), (2, 2, 4)]),
    "vecdot": (torch.linalg.vecdot, [(3, 4), (4,)]),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_gradcheck(name, dtype):
    function, shapes = DIFFERENTIATED[name]
    inputs = [nn.Parameter(torch.randn(shape, dtype=dtype)) for shape in shapes]
    inputs[0] = inputs[0].detach().requires_grad_()
    with rs.torch.exact():
        assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, check_batched_grad=True)
        assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


# ---- Attention ----

KEPT = torch.tensor([[1, 0, 1, 1, 0], [0, 0, 0, 0, 0], [1, 1, 1, 1, 1]], dtype=torch.bool)
ATTENTIONS = {
    "plain": {},
    "causal": {"is_causal": True},
    "a row masked whole": {"attn_mask": KEPT},
    "scaled": {"scale": -0.7},
    "shared heads": {"enable_gqa": True},
}


def attention_inputs(name, dtype):
    heads = 2 if name == "shared heads" else 4
    return [torch.randn(2, *shape, 4, dtype=dtype, requires_grad=True) for shape in [(4, 3), (heads, 5), (heads, 5)]]


def with_gradients(name, inputs, forward=nullcontext, backward=nullcontext):
    with forward():
        result = F.scaled_dot_product_attention(*inputs, **ATTENTIONS[name])
    with backward():
        return result, *torch.autograd.grad(result, inputs, result.detach().flip(0))


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("name", ATTENTIONS)
def test_fused_attention_has_the_bits_of_the_unfused(name, dtype):
    inputs = attention_inputs(name, dtype)
    fused = with_gradients(name, inputs, rs.torch.exact, rs.torch.exact)
    with torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH):
        unfused = with_gradients(name, inputs, rs.torch.exact, rs.torch.exact)
    assert "Flash" in fused[0].grad_fn.name()
    assert "Flash" not in unfused[0].grad_fn.name()
    torch.testing.assert_close(fused, unfused, rtol=0, atol=0)


@pytest.mark.parametrize("name", ATTENTIONS)
def test_attention_agrees_with_pytorch_whichever_pass_is_in_the_block(name):
    inputs = attention_inputs(name, torch.float64)
    for forward, backward in [(rs.torch.exact, nullcontext), (nullcontext, rs.torch.exact)]:
        torch.testing.assert_close(with_gradients(name, inputs, forward, backward), with_gradients(name, inputs))
    with rs.torch.exact():
        assert torch.autograd.gradcheck(
            lambda *x: F.scaled_dot_product_attention(*x, **ATTENTIONS[name]), inputs, fast_mode=True
        )


def test_causal_attention_ignores_nan_in_later_keys():
    q = torch.ones(1, 1, 3, 4)
    k = torch.cat([q[:, :, :2], q[:, :, 2:] * math.nan], 2)
    with rs.torch.exact():
        assert F.scaled_dot_product_attention(q, k, q, is_causal=True)[0, 0, :, 0].isnan().tolist() == [0, 0, 1]


def test_attention_multiplies_its_values_exactly():
    values = cancelling(3, 2)[0].T[None, None, :, :].repeat(1, 1, 1, 2)[..., :4].contiguous()
    with rs.torch.exact():
        mean = F.scaled_dot_product_attention(torch.zeros(1, 1, 1, 4), torch.zeros(1, 1, 40, 4), values)
    assert_is_product(mean[0, 0], torch.zeros(1, 40).softmax(-1), values[0, 0])


# ---- Modules ----


def pytorchs_own_products(work):
    """Return the products that ran with no mode to take them over, even inside other kernels."""
    with torch.autograd.profiler.profile() as profile:
        work()
    products = [x for x in profile.function_events if re.search(r"mm$|mv$|dot$|attention_for_cpu|_fwd$", x.name)]
    return {x.name for x in products if not any("Python" in child.name for child in x.cpu_children)}


def transformer(x):
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    return nn.TransformerEncoder(layer, 2).eval()(x, src_key_padding_mask=torch.arange(5) >= torch.tensor([[5], [3]]))


def checkpointed(x):
    layer, x = nn.MultiheadAttention(8, 2), x.clone().requires_grad_()

    def work(x):
        return torch.linalg.vecdot(layer(x, x, x, need_weights=False)[0], x)

    return torch.utils.checkpoint.checkpoint(work, x, use_reentrant=False, early_stop=False)


MODULES = {
    "transformer": lambda x: transformer(x)[:, :3],
    "multi-head attention": lambda x: nn.MultiheadAttention(8, 2, batch_first=True).eval()(x, x, x)[0],
    "checkpointed": checkpointed,
    "GRU": lambda x: nn.GRU(8, 4)(x)[0],
    "bilinear": lambda x: nn.Bilinear(8, 8, 3)(x, x),
    "cdist": lambda x: torch.cdist(x, x + 1, compute_mode="use_mm_for_euclid_dist"),
    "matrix_exp": lambda x: torch.matrix_exp(x[:, :, :5]),
    "pinv": torch.linalg.pinv,
    "affine_grid": lambda x: F.affine_grid(x[:, :2, :3], [2, 1, 4, 4], align_corners=False),
}


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", MODULES)
def test_no_product_of_a_module_is_left_to_pytorch(name, mode):
    x, results = torch.randn(2, 5, 8), []

    def work():
        torch.manual_seed(0)
        with mode():
            results.append(MODULES[name](x))
        if results[-1].requires_grad:
            results[-1].sum().backward()

    assert pytorchs_own_products(work)
    assert pytorchs_own_products(rs.torch.exact()(work)) == set()
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


def test_a_row_has_the_same_bits_in_any_batch():
    layer, x = nn.Linear(300, 200), torch.randn(64, 300) * torch.logspace(-9, 9, 64)[:, None]
    with rs.torch.exact():
        whole = layer(x)
        assert all(torch.equal(layer(x[i]), whole[i]) for i in (0, 31, 63))
    assert np.isfinite(array(whole)).all()
