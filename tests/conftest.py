import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

# As on a worker: tables that one test caches serve the runs of others, which compare bits.
threadpool_limits(1, "blas")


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


@pytest.fixture(scope="module")
def s3():
    """The file system of an S3 server on this machine, which the environment points at."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:{1}".format(*server.get_host_and_port()))
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        s3fs.S3FileSystem.clear_instance_cache()
        yield s3fs.S3FileSystem()
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture(scope="module", autouse=True)
def compiled_kernels(request):
    """One test process compiles them, and the other waits instead of doing the same."""
    if not {"common", "inputs", "store"} & set(request.path.parts[-3:-1]):
        from poissondet.science.chain.compile_kernels import compile_kernels

        compile_kernels()
