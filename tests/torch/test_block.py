"""What a block refuses, and how it begins and ends."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import rsmatmul as rs

from tests.project import manual
from tests.project.test_docstrings import assert_documented, assert_examples_run
from tests.project.test_manual import broken_promises
from tests.support.harness import ROOT

pytestmark = pytest.mark.heavy
torch = pytest.importorskip("torch")
nn, packed = torch.nn, torch.fbgemm_pack_gemm_matrix_fp16


def is_exact():
    return (torch.tensor([1e30, 1.0, -1e30] * 40) @ torch.ones(120)).item() == 40


@torch.library.custom_op("tests::opaque", mutates_args=())
def opaque(x: torch.Tensor) -> torch.Tensor:
    return x @ x.mT


def square(x):
    return (x @ x,)


REFUSED = {
    "convolution": lambda x: nn.Conv1d(3, 2, 2)(x),
    "mkldnn_rnn_layer": lambda x: nn.LSTM(3, 2)(x)[0],
    "mm": lambda x: x[0].to_sparse() @ x[0],
    "_addmm_activation": lambda x: torch._addmm_activation(x[0], x[0], x[0]),
    "fbgemm_linear_fp16_weight": lambda x: torch.fbgemm_linear_fp16_weight(x[0], packed(x[0]), x[0, 0]),
    "tests::opaque": opaque,
    "higher_order::cond": lambda x: torch.ops.higher_order.cond(x.sum() > 0, square, square, (x,))[0],
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_product_that_cannot_be_taken_over_is_named_unless_allowed(name):
    def work():
        torch.manual_seed(0)
        return REFUSED[name](torch.randn(2, 3, 3))

    for mode in (torch.enable_grad, torch.inference_mode):
        with pytest.raises(NotImplementedError, match=rf"of {name} here.*allow=\['{name}'\]"):
            mode()(rs.torch.exact(allow="another")(work))()
    with rs.torch.exact(allow=[name]):
        allowed = work()
        assert is_exact()
    assert torch.equal(allowed, work())


def test_allowing_an_operation_allows_its_backward_pass():
    result = nn.Conv1d(3, 2, 2)(torch.ones(1, 3, 3)).sum()
    with pytest.raises(NotImplementedError, match=r"convolution_backward here.*\['convolution'\]"), rs.torch.exact():
        result.backward(retain_graph=True)
    with rs.torch.exact(allow="convolution"):
        result.backward()


def test_compiled_code_is_refused_and_stays_compiled():
    runs = []

    def backend(graph, _):
        return lambda *inputs: runs.append(1) or graph(*inputs)

    compiled, x = torch.compile(lambda x: x @ x, backend=backend, fullgraph=True), torch.ones(2, 2)
    for _ in range(2):  # In the second round, both a plain and an allowed version are in PyTorch's cache.
        with pytest.raises(NotImplementedError, match=r"allow=\['torch.compile'\]"), rs.torch.exact():
            compiled(x)
        runs.clear()
        compiled(x)
        with rs.torch.exact(allow="torch.compile"):
            compiled(x)
        assert len(runs) == 2
    with torch.compiler.set_stance("force_eager"), rs.torch.exact():
        assert torch.compile(is_exact, backend=backend)()


def test_a_traced_product_is_refused_and_other_tracing_goes_on():
    x = torch.ones(2)
    with rs.torch.exact():
        with pytest.raises(NotImplementedError, match="of dot here"):
            torch.func.linearize(lambda y: y @ x, x)
        with pytest.raises(NotImplementedError, match="of addmm here"):
            torch.export.export(nn.Linear(2, 2), (x[None],))
        assert torch.export.export(nn.ReLU(), (x,)).module()(-x).tolist() == [0, 0]


@pytest.mark.parametrize(
    "change", [lambda x: torch._foreach_add_([x], 1), torch.inference_mode()(lambda x: x.clip_(0, 0.5))]
)
def test_autograd_still_sees_changes_in_place(change):
    x = torch.ones(2, requires_grad=True)
    with rs.torch.exact():
        loss = (x * x).sum()
        torch.no_grad()(change)(x)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            loss.backward()


def test_a_subclass_has_its_products_taken_over():
    rows = torch.tensor([[1e30, 1.0, -1e30] * 40] * 3)
    jagged = torch.nested.nested_tensor([rows, rows[:1]], layout=torch.jagged)
    with rs.torch.exact():
        assert nn.functional.linear(jagged, torch.ones(1, 120)).values().tolist() == [[40]] * 4


def test_the_innermost_block_decides():
    convolve, seen = nn.Conv1d(1, 1, 1), []
    with rs.torch.exact(progress=seen.append):
        with rs.torch.exact(allow="convolution"):
            convolve(torch.ones(1, 1))
            assert is_exact()
            with pytest.raises(NotImplementedError), rs.torch.exact():
                convolve(torch.ones(1, 1))
        assert not seen
        assert is_exact()
        assert seen
        with pytest.raises(NotImplementedError):
            convolve(torch.ones(1, 1))
    assert not is_exact()


def test_an_exception_restores_everything():
    with pytest.raises(KeyError), rs.torch.exact(), rs.torch.exact():
        raise KeyError
    assert not is_exact()
    assert not torch.overrides.has_torch_function([torch.ones(1)])
    assert torch._C._len_torch_dispatch_stack() == 0


def test_other_threads_are_left_alone_and_may_share_a_decorator():
    both_are_inside = threading.Barrier(2)

    @rs.torch.exact()
    def meet(depth):
        both_are_inside.wait()
        return is_exact() and (not depth or meet(depth - 1))

    with ThreadPoolExecutor(1) as pool:
        with rs.torch.exact():
            assert not pool.submit(is_exact).result()
        other = pool.submit(meet, 1)
        assert meet(1)
        assert other.result()
        assert not pool.submit(is_exact).result()
    assert not is_exact()


def test_a_function_that_would_run_after_the_block_is_not_decorated():
    def generator():
        yield

    async def coroutine():
        pass

    async def stream():
        yield

    for function in (generator, coroutine, stream):
        with pytest.raises(TypeError, match=f"{function.__name__} would run only after"):
            rs.torch.exact()(function)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"dtype": float}, TypeError, "dtype= belongs to a single product"),
        ({"spilt": (2, 2)}, TypeError, r"exact\(\) got an unexpected keyword argument 'spilt'"),
        ({"secret": "a", "precision": 30}, ValueError, "weights, activations, both"),
        ({"secret": "weights"}, ValueError, "pass precision="),
        ({"keep": "lots"}, ValueError, "keep must be a number of bytes"),
        ({"workers": 0}, ValueError, "workers"),
        ({"cluster": 4}, TypeError, "cluster must be"),
    ],
)
def test_a_bad_keyword_is_refused_before_the_block(keywords, error, words):
    with pytest.raises(error, match=words):
        rs.torch.exact(**keywords).__enter__()
    assert not is_exact()


def test_the_docstring():
    assert_documented(rs.torch.exact)
    assert_examples_run(rs.torch.exact, torch=torch)


def test_the_manuals_page(tmp_path):
    page = ROOT / "docs" / "torch.md"
    assert broken_promises(page, [*manual.blocks(page, "python")], tmp_path) == {}


def test_only_rsmatmul_torch_imports_pytorch():
    code = "import sys; from rsmatmul import *; matmul([1], [1]); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
