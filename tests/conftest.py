import pytest
from hypothesis import HealthCheck, settings

from controller.config import load_config

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def study_config():
    return load_config()


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the real-pack tests at full length")
