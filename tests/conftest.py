import pytest
from hypothesis import HealthCheck, settings

from controller.config import load_config
from firmware_bridge.compiled import status
from tests.needs import missing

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
    config.addinivalue_line("markers", "full: a long test, which runs only with --full")
    config.addinivalue_line("markers", "needs_files(*paths): made by tests.needs.needs_shared")
    status()  # compiles whatever was edited now, and not in the middle of a test that keeps time


def pytest_collection_modifyitems(config, items):
    if not config.getoption("full"):
        for item in items:
            if item.get_closest_marker("full"):
                item.add_marker(pytest.mark.skip(reason="`make test-full` runs it"))


@pytest.hookimpl(
    tryfirst=True
)  # before any fixture reads the file, and before `xfail` could excuse its absence
def pytest_runtest_setup(item):
    for path in (path for mark in item.iter_markers("needs_files") for path in mark.args):
        if not path.exists():
            missing(f"{path} is missing: this test reads data that is kept beside the checkout")


def pytest_report_header(config):
    return f"packrank: {status()}"
