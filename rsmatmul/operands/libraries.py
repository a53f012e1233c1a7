"""Recognise other libraries' objects without importing them. Whoever holds one has imported its library."""

import sys
from typing import Any


def is_instance(data: Any, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and any(isinstance(data, getattr(loaded, name, ())) for name in classes)


def declares(data: Any, attribute: str) -> bool:
    """Tell whether an object has an attribute, without running code of its own, which may fail or make one up."""
    return hasattr(type(data), attribute) or attribute in getattr(data, "__dict__", ())


def is_scipy_sparse(data: Any) -> bool:
    return is_instance(data, "scipy.sparse", "sparray", "spmatrix")


def is_dask_array(data: Any) -> bool:
    return is_instance(data, "dask.array", "Array")


def is_zarr(data: Any) -> bool:
    return is_instance(data, "zarr", "Array")


def is_hdf5(data: Any) -> bool:
    return is_instance(data, "h5py", "Dataset")


def is_xarray(data: Any) -> bool:
    return is_instance(data, "xarray", "DataArray", "Variable")


def is_pandas(data: Any) -> bool:
    return is_instance(data, "pandas", "DataFrame", "Series", "Index")


def is_columnar(data: Any) -> bool:
    return is_instance(data, "polars", "DataFrame") or is_instance(data, "pyarrow", "Table", "RecordBatch")


def is_dask_table(data: Any) -> bool:
    return is_instance(data, "dask.dataframe", "DataFrame", "Series")
