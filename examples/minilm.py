"""MiniLM's embedding of a sentence: alone and in a batch, and on workers of which one lies. It needs transformers."""

import torch
from transformers import AutoModel, AutoTokenizer

import rsmatmul as rs

NAME = "sentence-transformers/all-MiniLM-L6-v2"
model, tokenizer = AutoModel.from_pretrained(NAME).eval(), AutoTokenizer.from_pretrained(NAME)
# The sentences have equally many tokens, since padding changes the sums of a softmax.
sentences = [f"The {animal} sleeps" for animal in ("cat", "dog", "horse", "bird", "fish", "lion", "bear", "wolf")]


@torch.no_grad()
def embedding_of_the_first(batch):
    return model(**tokenizer(batch, return_tensors="pt")).last_hidden_state[0].mean(dim=0)


def compare(what, x, y):
    print(f"{what}: {int((x != y).sum())} of {len(x)} entries differ, by up to {(x - y).abs().max():.1g}")


compare("PyTorch, alone and in a batch", embedding_of_the_first(sentences[:1]), embedding_of_the_first(sentences))
with rs.torch.exact():
    alone = embedding_of_the_first(sentences[:1])
    compare("Exact, alone and in a batch", alone, embedding_of_the_first(sentences))

liar = {0: rs.adversary.BitFlip()}
with rs.ProcessCluster(4) as cluster:
    # Each worker has a quarter of every weight, and is believed.
    with rs.torch.exact(cluster=cluster, inject=liar, split=(4, 1), scheme="uncoded", verify=False):
        compare("A liar, unprotected", alone, embedding_of_the_first(sentences[:1]))
    with rs.torch.exact(cluster=cluster, inject=liar):
        compare("A liar, protected", alone, embedding_of_the_first(sentences[:1]))
    print(cluster.health)
