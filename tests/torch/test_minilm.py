"""A real model, which is downloaded from Hugging Face."""

import re
import sys

import pytest

import rsmatmul as rs

from tests.support.harness import ROOT, run
from tests.torch.test_products import assert_is_product, pytorchs_own_products

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(600)]
torch = pytest.importorskip("torch")


@pytest.fixture(scope="module", params=["sdpa", "eager"])
def model(request):
    auto = pytest.importorskip("transformers").AutoModel
    return auto.from_pretrained("sentence-transformers/all-MiniLM-L6-v2", attn_implementation=request.param).eval()


def tokens(sentences):
    return torch.randint(1000, 20000, (sentences, 17))


@pytest.mark.parametrize("is_autocast", [False, True])
def test_a_sentence_has_the_same_bits_in_any_batch_mode_and_place(model, is_autocast):
    batch = tokens(5)
    with torch.autocast("cpu", enabled=is_autocast):
        with rs.torch.exact():
            whole = model(batch).last_hidden_state
        with torch.inference_mode(), rs.ThreadCluster(4) as cluster, rs.torch.exact(cluster=cluster):
            alone = model(batch[3:4]).last_hidden_state
        own = model(batch).last_hidden_state
    assert torch.equal(alone[0], whole[3])
    torch.testing.assert_close(whole, own, rtol=0, atol=0.2 if is_autocast else 1e-4)


def test_both_passes_are_ours_and_a_layer_is_correctly_rounded(model):
    batch, layer, seen, gradients = tokens(2), model.encoder.layer[2].output.dense, [], []

    def work():
        model.zero_grad()
        with layer.register_forward_hook(lambda _, inputs, result: seen.append(inputs[0][0, :1])):
            model(batch).last_hidden_state.square().mean().backward()
        gradients.append(layer.weight.grad)

    assert pytorchs_own_products(work)
    assert pytorchs_own_products(rs.torch.exact()(work)) == set()
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-6)
    with rs.torch.exact():
        product = torch.nn.functional.linear(seen[1], layer.weight)
    assert_is_product(product[:, :8], seen[1], layer.weight[:8].T)


def test_the_example():
    pytest.importorskip("transformers")
    done = run(sys.executable, ROOT / "examples" / "minilm.py")
    assert done.returncode == 0, done.stderr
    differing = {what: int(count) for what, count in re.findall(r"(.*): (\d+) of 384 entries differ", done.stdout)}
    assert differing["Exact, alone and in a batch"] == differing["A liar, protected"] == 0
    assert differing["A liar, unprotected"] > 0
    assert "PyTorch, alone and in a batch" in differing  # Whether they differ is up to the CPU's BLAS.
