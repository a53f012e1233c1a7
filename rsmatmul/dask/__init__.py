"""Products of Dask arrays that never leave the cluster. Needs the `dask` extra."""

from ..arguments import import_extra

import_extra("dask.array", "dask", "rsmatmul.dask")
import_extra("distributed", "dask", "rsmatmul.dask")

from .calls import matmul  # noqa: E402

__all__ = ["matmul"]
