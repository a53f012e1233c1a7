from ..arguments import import_extra

import_extra("torch", "torch", "rsmatmul.torch")

from .block import exact as exact  # noqa: E402
