"""Multiply Dask arrays that never leave the cluster. It needs the `dask` extra.

The `driver` runs on the client, and has the workers do the engine's steps (`worker_steps`). Cheap steps are done twice
and compared by a `quorum`. `jobs` and `tiles` decide which steps are needed, `pool` decides who does them,
and `connection` is all that talks to Dask.
"""

from ..arguments import import_extra

import_extra("dask.array", "dask", "rsmatmul.dask")
import_extra("distributed", "dask", "rsmatmul.dask")

from .entry import matmul  # noqa: E402

__all__ = ["matmul"]
