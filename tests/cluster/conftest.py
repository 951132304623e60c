from functools import partial

import pytest

from tests.cluster.tunnel import tunnelled
from tests.faults import sabotage
from tests.faults.processes import Cluster


@pytest.fixture(scope="module")
def private(tmp_path_factory):
    """A folder that the workers lack."""
    return tmp_path_factory.mktemp("private")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, private):
    hiding = partial(sabotage.hide, str(private))
    with Cluster(tmp_path_factory.mktemp("dask"), prepare=hiding) as cluster:
        for _ in range(2):
            cluster.add(memory_limit="1GB")
        yield cluster


@pytest.fixture(scope="module")
def client(cluster):
    with tunnelled(cluster.address) as client:
        yield client
        assert client.tunnel.refused == []
