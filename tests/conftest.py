import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="session")
def real_data():
    """The folder of real observations."""
    folder = os.environ.get("POISSONDET_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set POISSONDET_TEST_DATA to the folder of real observations")
    return Path(folder).resolve()


@pytest.fixture(scope="module")
def client():
    """A cluster within this process, so that tests can change the sizes of its batches."""
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(processes=False, n_workers=1, threads_per_worker=2, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
