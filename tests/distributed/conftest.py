import dask
import pytest

from tests.distributed.examples import running_cluster


@pytest.fixture(scope="session")
def two_workers():
    with running_cluster() as client:
        yield client


@pytest.fixture
def cluster(two_workers):
    """Only the tests that ask for it use the cluster; the others get the local scheduler."""
    with dask.config.set(scheduler=two_workers):
        yield two_workers
