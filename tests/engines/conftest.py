import pytest

from controller.engines.supervisor import Supervisor


@pytest.fixture(scope="session")
def gurobi():
    with Supervisor(timeout_s=60.0) as supervisor:
        assert supervisor.wait_ready(), supervisor.unusable
        yield supervisor


@pytest.fixture(params=["search", "gurobi"])
def engine(request):
    return request.param


@pytest.fixture
def solver(request, engine):
    return request.getfixturevalue("gurobi") if engine == "gurobi" else None
