import pytest

from firmware_bridge.node import PackNode
from tests.firmware.c_node import CNodes
from tests.firmware.rig import Bench, pack_config


@pytest.fixture(scope="session")
def c_builds(tmp_path_factory):
    return CNodes(tmp_path_factory.mktemp)


@pytest.fixture
def c_node(c_builds):
    yield c_builds
    c_builds.close()


@pytest.fixture(params=["python", "c"])
def make_node(request):
    return PackNode if request.param == "python" else request.getfixturevalue("c_node")


@pytest.fixture
def new_bench(make_node):
    """Benches for the contract suite. Whatever else a test checks, no rig may have seen a hazard."""
    benches = []

    def new(config=None, **options):
        lags = {"switch_lag_s": 0.0005, "relay_lag_s": 0.008, "converter_lag_s": 0.003}
        benches.append(Bench(make_node, config or pack_config(), **lags | options))
        return benches[-1]

    yield new
    assert not any(bench.rig.hazards for bench in benches)


@pytest.fixture
def bench(new_bench):
    return new_bench()


@pytest.fixture
def running(bench):
    """Cells 0 to 3 of 8, at 5 A."""
    return bench.connect(current_a=5.0)
