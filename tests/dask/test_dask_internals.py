"""A Dask that behaves in another way beyond its documented API is worked around, or named."""

import distributed
import pytest

from rsmatmul.transports import dask_internals

from tests.dask import faults
from tests.dask.cluster import product

pytestmark = pytest.mark.cluster


# ---- Other versions of Dask ----


def test_a_dask_whose_workers_exchange_data_in_another_way_is_named(client):
    client.run(faults.change_the_exchange_of_data)
    with pytest.raises(RuntimeError, match=f"workers of distributed {distributed.__version__}; install a version"):
        product(client)


def test_a_scheduler_that_answers_in_another_form_is_asked_through_the_client(client):
    class Changed:
        class scheduler:
            async def gather(keys):
                return "something else"

        gather = staticmethod(client.gather)

    assert client.sync(dask_internals.gather_alone, Changed, client.submit(abs, -7)) == 7
