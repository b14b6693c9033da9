import pytest
from hypothesis import HealthCheck, settings

from controller.config import load_config
from firmware_bridge.compiled import status

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def study_config():
    return load_config()


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the long tests at full length")


def pytest_configure(config):
    status()  # compiles whatever was edited now, and not in the middle of a test that keeps time


def pytest_report_header(config):
    return f"packrank: {status()}"
