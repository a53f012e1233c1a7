"""What `check` catches in the layers of real models. It needs torch and transformers, and downloads both models."""

from collections import Counter
from pathlib import Path

import numpy as np
import torch
from transformers import AutoModel, AutoTokenizer
from transformers.pytorch_utils import Conv1D

import rsmatmul as rs

from common import heading, rng, show

MODELS = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
TOKENS, TRIALS = 128, 8
# A lone error is this fraction of its row's root mean square.
ERRORS = {torch.float32: 0.03, torch.bfloat16: 0.5}


def _operands(name):
    """Return the input and the weights of each linear layer, for the first tokens of the tutorial."""
    model, found = AutoModel.from_pretrained(name).eval(), []

    def keep(layer, inputs):
        weights = layer.weight if isinstance(layer, Conv1D) else layer.weight.T
        found.append((inputs[0].reshape(-1, len(weights)), weights.detach()))

    for layer in model.modules():
        if isinstance(layer, Conv1D | torch.nn.Linear):
            layer.register_forward_pre_hook(keep)
    text = (Path(__file__).parent.parent / "docs" / "tutorial.md").read_text()
    with torch.no_grad():
        model(**AutoTokenizer.from_pretrained(name)(text, truncation=True, max_length=TOKENS, return_tensors="pt"))
    return found


def _trials(a, b, fraction):
    """Yield the name of each trial on one layer, and whether it went as it should."""
    c = a @ b
    verdict = rs.check(a, b, c)
    yield "PyTorch's product is right", bool(verdict)
    sizes = c.double().square().mean(dim=1).sqrt()
    hardest = divmod(int((a.double().abs() @ b.double().abs() / sizes[:, None]).argmax()), c.shape[1])
    places = {"at random": [tuple(map(int, rng.integers(c.shape))) for _ in range(TRIALS)]}
    for where, some in (places | {"where the terms are largest": [hardest]}).items():
        for i, j in some:
            wrong = c.clone()
            wrong[i, j] += rng.choice([-1, 1]) * fraction * sizes[i]
            found = rs.check(a, b, wrong)
            yield f"a lone error of {fraction:.0%} {where} is named", (found.rows, found.columns) == ((i,), (j,))
    for i, j in places["at random"]:
        wrong = c.clone()
        wrong[i, j] += 1.01 * verdict.sensitivity(i, j) + abs(c[i, j]) / 128
        yield "an error just above the sensitivity is caught", not rs.check(a, b, wrong)
        wrong = c.clone()
        tile = slice(top := max(i - 3, 0), top + 4), slice(left := max(j - 3, 0), left + 4)
        wrong[tile] = 0
        yield "a zeroed 4 x 4 tile is caught", not rs.check(a, b, wrong)
        errors = (rs.repair(a, b, wrong, out=wrong) - c)[tile].double().abs()
        yield "and repair mends it", bool((errors <= fraction / 50 * sizes[tile[0], None] + c[tile].abs() / 100).all())


def layers():
    operands = [pair for name in MODELS for pair in _operands(name)]
    for dtype, fraction in ERRORS.items():
        heading(f"check on {len(operands)} layers of MiniLM and distilgpt2 in {dtype}: the fraction of trials")
        passed, tried, sensitivities = Counter(), Counter(), []
        for a, b in ((a.to(dtype), b.to(dtype)) for a, b in operands):
            for name, outcome in _trials(a, b, fraction):
                passed[name] += outcome
                tried[name] += 1
            verdict, sizes = rs.check(a, b, c := a @ b), c.double().square().mean(dim=1).sqrt()
            sensitivities.append(max(verdict.sensitivity(i) / float(size) for i, size in enumerate(sizes)))
        for name, count in tried.items():
            show(name, passed[name] / count, at_least=1, note=f"{passed[name]} of {count}")
        show("sensitivity over the worst row's root mean square: median layer", np.median(sensitivities))
        show("the same in the worst layer", max(sensitivities))
