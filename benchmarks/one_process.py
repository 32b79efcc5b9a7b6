"""A cluster within this process, for studies of many small runs."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def one_process_client():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(processes=False, n_workers=1, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
