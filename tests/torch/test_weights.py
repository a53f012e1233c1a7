"""Weights are stored once, never stale, within a budget, and hidden as asked."""

import gc
import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rsmatmul as rs

from tests.support.harness import dask_client
from tests.support.hosts import injectable_cluster

pytestmark = pytest.mark.heavy
torch = pytest.importorskip("torch")
F, nn = torch.nn.functional, torch.nn


@pytest.fixture
def stored(monkeypatch):
    """Give the list of all operands that are stored."""
    from rsmatmul.torch import multiplier

    made, make = [], multiplier.StoredOperand
    monkeypatch.setattr(multiplier, "StoredOperand", lambda *given: made.append(make(*given)) or made[-1])
    return made


def whole_numbers(*shape):
    """Return floats whose products PyTorch has right too."""
    return torch.randint(-9, 9, shape).float()


def layer_of(outputs, inputs):
    layer = nn.Linear(inputs, outputs, bias=False)
    layer.weight.data = whole_numbers(outputs, inputs)
    return layer


@pytest.fixture(params=["no cluster", "threads"])
def place(request):
    with rs.ThreadCluster(4) as cluster:
        yield {"cluster": cluster} if request.param == "threads" else {}


USES = {
    "linear": lambda layer, x: layer(x),
    "on the left": lambda layer, x: layer.weight @ x[0].T,
    "repeated for a batch": lambda layer, x: layer.requires_grad_(False)(x.transpose(0, 1)),
    "einsum": lambda layer, x: torch.einsum("bti,oi->bto", x, layer.weight),
    "autocast": lambda layer, x: torch.autocast("cpu")(layer)(x),
    "computed anew": lambda layer, x: F.linear(x, layer.weight * 2),
}


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("use", USES)
def test_a_weight_is_stored_once(use, mode, place, stored):
    layer, inputs = layer_of(7, 5), [whole_numbers(2, 3, 5), whole_numbers(2, 4, 5)]
    with mode(), rs.torch.exact(**place):
        results = [USES[use](layer, x) for x in inputs]
    assert [operand.shape for operand in stored] == [(7, 5)]
    assert all(torch.equal(result, USES[use](layer, x)) for result, x in zip(results, inputs, strict=True))


def test_several_weights_from_one_parameter_do_not_displace_each_other(place, stored):
    attention, x = nn.MultiheadAttention(8, 2), torch.randn(3, 8)
    with torch.autocast("cpu"), rs.torch.exact(**place):
        for _ in range(3):
            attention(x, x + 1, x + 2)
    assert len(stored) == 4


def test_each_matrix_of_a_stack_of_weights_is_stored(place, stored):
    experts, x = nn.Parameter(whole_numbers(3, 5, 4)), whole_numbers(3, 2, 5)
    with rs.torch.exact(**place):
        results = x @ experts, x @ experts
    assert len(stored) == 3
    assert all(torch.equal(result, x @ experts) for result in results)


CHANGES = {
    "in place": lambda weight: torch.no_grad()(weight.add_)(1),
    "through data": lambda weight: weight.data[3, 2].add_(1),
    "through NumPy": lambda weight: weight.detach().numpy().fill(2),
    "new data": lambda weight: setattr(weight, "data", weight.data + 1),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_weight_that_has_changed_is_stored_again(change, place, stored):
    layer, x = layer_of(7, 5), torch.ones(2, 5)
    with rs.torch.exact(**place):
        layer(x)
        CHANGES[change](layer.weight)
        results = layer(x), layer(x)
    assert len(stored) == 2
    assert all(torch.equal(result, layer(x)) for result in results)


def test_nan_in_a_weight_is_no_change(stored):
    weight = nn.Parameter(torch.tensor([[math.nan, 1], [1, 1]]))
    with rs.torch.exact():
        assert (weight @ torch.ones(2))[1] == (weight @ torch.ones(2))[1] == 2
    assert len(stored) == 1


def test_a_cluster_holds_only_current_weights_and_none_after_the_block():
    layer, x = layer_of(7, 5), torch.ones(2, 5)
    with rs.ThreadCluster(4) as cluster:
        tables = cluster._transport._cached.tables

        @rs.torch.exact(cluster=cluster)
        def train():
            for _ in range(3):
                layer(x)
                assert len(tables()) == 1
                layer.weight.data += 1
            raise KeyError

        with pytest.raises(KeyError) as traceback:
            train()
        assert traceback.value.__traceback__
        assert tables() == []


def test_without_a_cluster_weights_outlast_a_block_but_not_its_keywords(stored):
    layer, x = nn.Linear(50, 7), torch.randn(2, 50)
    results = [rs.torch.exact(**keywords)(layer)(x) for keywords in ({}, {}, {"precision": 4}, {"faults": 1})]
    assert len(stored) == 2
    assert [torch.equal(results[0], result) for result in results] == [True, True, False, True]


@pytest.fixture
def held():
    """Give a function for the bytes that NumPy has gained, which leaves out PyTorch's own."""

    def numpys():
        gc.collect()
        only = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        return sum(trace.size for trace in tracemalloc.take_snapshot().filter_traces([only]).traces)

    with rs.torch.exact(keep=0):
        tracemalloc.start()
    yield numpys
    tracemalloc.stop()


def test_what_is_kept_stays_within_the_budget_and_goes_with_its_model(held):
    model, x = nn.Sequential(*(nn.Linear(300, 300) for _ in range(8))), torch.randn(20, 300)
    with torch.no_grad(), rs.torch.exact(keep="8MB"):
        model(x)
        assert 4e6 < held() < 8e6
        for layer in model:
            layer(x * torch.logspace(-30, 0, 300))  # Such rows need far more primes.
        assert held() < 8e6
    with torch.no_grad(), rs.torch.exact():
        model(x)
    assert held() > 8e6
    del model, layer
    assert held() < 5e5


def test_a_later_block_takes_the_room_of_an_earlier_one(held, stored):
    first, second, x = nn.Linear(300, 300), nn.Linear(300, 300), torch.randn(20, 300)
    with pytest.raises(RuntimeError) as _, rs.torch.exact(keep="3MB"):  # The traceback keeps the block alive.
        first(x) @ x
    with rs.torch.exact(keep="3MB"):
        second(x)
    assert len(stored) == 2
    stored.clear()
    assert 1e6 < held() < 3e6
    with rs.torch.exact(keep=0):
        assert held() < 5e5


def test_threads_may_share_a_model():
    layer = layer_of(60, 50).requires_grad_(False)
    inputs = [whole_numbers(4, 50) * 2.0 ** (10 * i * torch.arange(50).eq(0)) * torch.ones(50) for i in range(12)]
    expected = [rs.torch.exact(keep=0)(layer)(x) for x in inputs]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(rs.torch.exact()(layer), inputs * 5), expected * 5))


# ---- Workers ----


def train(steps=2):
    torch.manual_seed(0)
    model = nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True)
    optimiser, x = torch.optim.SGD(model.parameters(), 0.1), torch.randn(2, 5, 8)
    for _ in range(steps):
        optimiser.zero_grad()
        model(x)[..., 0].square().mean().backward()
        optimiser.step()
    return torch.cat([parameter.flatten() for parameter in model.parameters()])


CLUSTERS = [
    pytest.param(lambda: rs.ProcessCluster(5), id="processes"),
    pytest.param(lambda: ThreadPoolExecutor(2), id="executor"),
    pytest.param(lambda: injectable_cluster(5), id="remote", marks=pytest.mark.cluster),
    pytest.param(lambda: dask_client(5), id="dask", marks=pytest.mark.cluster),
]


@pytest.mark.parametrize("open_cluster", CLUSTERS)
def test_training_has_the_same_bits_beside_a_liar_and_a_hung_worker(open_cluster):
    faults = {0: rs.adversary.BitFlip(), 1: rs.adversary.Hang()}
    with open_cluster() as cluster, rs.torch.exact(cluster=cluster, split=(3, 1), inject=faults):
        on_workers = train()
    assert torch.equal(on_workers, rs.torch.exact()(train)())


@pytest.mark.parametrize("keywords", [{"faults": 3}, {"verify": False}, {"retries": 1}, {"split": (4, 4)}])
def test_a_stored_weight_takes_the_keywords_of_matmul(keywords, stored):
    layer, x = layer_of(300, 300), whole_numbers(5, 300)
    with (
        rs.ThreadCluster(6) as cluster,
        rs.torch.exact(cluster=cluster, inject={0: rs.adversary.Garbage()}, **keywords),
    ):
        result = layer(x)
    assert torch.equal(result, layer(x))
    assert len(stored) == 1


def is_hidden(share):
    """The operands below have at most three values, and so have their shares without a mask."""
    return len(np.unique(share)) > 20


def signs(*shape):
    return torch.randint(0, 2, shape).float() * 2 - 1


def spied(folder, work, **keywords):
    """Return, by their numbers of entries, whether the shares that a worker got were hidden."""
    spy = {"inject": {0: rs.adversary.Spy(folder)}, "audit": True, "split": (1, 1), "precision": 30}
    with rs.ThreadCluster(4) as cluster, rs.torch.exact(cluster=cluster, **spy, **keywords):
        result = work()
    assert torch.equal(result, work())
    shares = [np.load(path)[side] for path in folder.glob("*.npz") for side in "ab"]
    first_lanes = [share[0] if share.ndim == 3 else share for share in shares]
    return {(lane.size, is_hidden(lane)) for lane in first_lanes}


@pytest.mark.parametrize("keep", [None, 0])
@pytest.mark.parametrize("secret", ["activations", "weights", "both"])
def test_a_secret_is_hidden_on_either_side(secret, keep, tmp_path):
    weight, x = nn.Parameter(signs(20, 20)), signs(10, 20)

    def work():
        return torch.stack([x @ weight, (weight @ x.T).T, F.linear(x, weight)])

    shares = spied(tmp_path, work, secret=secret, keep=keep)
    assert shares == {(400, secret != "activations"), (200, secret != "weights")}


@pytest.mark.parametrize("secret", ["activations", "weights"])
def test_what_may_follow_from_a_secret_is_hidden(secret, tmp_path):
    weight, x = nn.Parameter(signs(20, 20)), signs(10, 20)
    copy = weight.detach().clone()

    @torch.no_grad()
    def work():
        overwritten = weight.clone()
        overwritten[:10] = x
        return torch.cat([x @ copy, x @ overwritten, weight @ -weight, x @ (weight * x[0])])

    assert spied(tmp_path, work, secret=secret) == {(400, True), (200, True)}


@pytest.mark.parametrize("secret", ["activations", "weights"])
def test_a_weights_copy_is_hidden_whatever_was_written_into_it_unseen(secret, tmp_path):
    weight, x = nn.Parameter(signs(20, 20)), signs(10, 20)

    @torch.no_grad()
    def work():
        filled = weight.clone()
        filled.numpy()[:10] = x.numpy()
        return x @ filled

    assert spied(tmp_path, work, secret=secret) == {(400, True), (200, secret == "activations")}
