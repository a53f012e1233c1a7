"""This fixture gives a real netCDF file."""

import pytest
import xarray

from tests.operands.helpers import A


@pytest.fixture
def netcdf_path(tmp_path):
    values = (("i", "j"), A * 1.0)
    xarray.Dataset({"x": values, "y": values}).to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    return tmp_path / "x.nc"
