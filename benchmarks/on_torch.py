"""MiniLM inside `rsmatmul.torch.exact`, over plain PyTorch on one thread. It downloads the model."""

import statistics
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import torch
from handing_out import WORKERS, remote_cluster
from transformers import AutoModel

import rsmatmul as rs
from rsmatmul.field.kernels import dispatch

from common import heading, show

TOKENS = 17
TARGETS = {1: 9, 16: 7}


def _model():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    return AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2").eval()


def _ratios(plain, others, rounds, clock=time.process_time):
    """Return PyTorch's median time, and each other's over that. They take turns, and each timed call is warm."""
    times = {name: [] for name in ["plain", *others]}
    for _ in range(rounds):
        for name, work in ({"plain": plain} | others).items():
            work()
            start = clock()
            work()
            times[name].append(clock() - start)
    unit = statistics.median(times.pop("plain"))
    return unit, {name: statistics.median(taken) / unit for name, taken in times.items()}


def minilm():
    model, is_avx2 = _model(), dispatch.current().name == torch.backends.cpu.get_cpu_capability().lower() == "avx2"
    for sentences, target in TARGETS.items():
        batch = torch.randint(1000, 20000, (sentences, TOKENS))

        def forward(batch=batch):
            with torch.no_grad():
                model(batch)

        def first_pass(forward=forward):
            with rs.torch.exact(keep=0):
                pass
            rs.torch.exact()(forward)()

        def step(batch=batch, optimiser=torch.optim.SGD(model.parameters(), 1e-3)):  # noqa: B008
            optimiser.zero_grad()
            model(batch).last_hidden_state.square().mean().backward()
            optimiser.step()

        heading(f"MiniLM on {sentences} x {TOKENS} tokens: CPU time over PyTorch's, which uses {_instructions()}")
        unit, ratios = _ratios(forward, {"warm": rs.torch.exact()(forward)}, 25)
        show("warm", ratios["warm"], at_most=target if is_avx2 else None, note=f"PyTorch takes {unit * 1e3:.1f} ms")
        others = {"the first pass, which stores the weights": first_pass, "keep=0": rs.torch.exact(keep=0)(forward)}
        for name, ratio in _ratios(forward, others, 5)[1].items():
            show(name, ratio)
        weights = {name: x.clone() for name, x in model.state_dict().items()}
        others = {"a step of training": rs.torch.exact()(step), "the same with keep=0": rs.torch.exact(keep=0)(step)}
        for name, ratio in _ratios(step, others, 3)[1].items():
            show(name, ratio)
        model.load_state_dict(weights)


def _instructions():
    return torch.backends.cpu.get_cpu_capability()


def _on(name, cluster, model, **keywords):
    for sentences in TARGETS:
        batch = torch.randint(1000, 20000, (sentences, TOKENS))
        medians = []
        for block in (nullcontext(), rs.torch.exact(cluster=cluster, **keywords)):
            with torch.no_grad(), block:
                times = []
                for _ in range(8):
                    start = time.process_time(), time.perf_counter()
                    model(batch)
                    times.append((time.process_time() - start[0], time.perf_counter() - start[1]))
            medians.append([*map(statistics.median, zip(*times[1:], strict=True))])
        (unit, _), (cpu, wall) = medians
        note = f"elapsed {wall / unit:.0f}; the first pass takes {times[0][1]:.1f} s"
        show(f"{name}, {sentences} x {TOKENS} tokens", cpu / unit, note=note)


def minilm_on_clusters():
    sys.path.append(str(Path(__file__).parent.parent))
    heading(f"MiniLM on {WORKERS} workers: the master's CPU time over PyTorch's, which uses {_instructions()}")
    model = _model()
    with rs.ProcessCluster(WORKERS) as cluster:
        _on("processes", cluster, model)
        _on("processes, activations hidden", cluster, model, secret="activations", precision=40)
    with remote_cluster() as cluster:
        _on("remote workers on loopback", cluster, model)
