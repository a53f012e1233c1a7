"""Make the matrix products of PyTorch exact. It needs the `torch` extra."""

from ..arguments import import_extra

import_extra("torch", "torch", "rsmatmul.torch")

from .block import exact  # noqa: E402

__all__ = ["exact"]
