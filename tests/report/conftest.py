from types import SimpleNamespace

import pytest

from tests.report.runs import compared_run, troubled_run, uneven_run


@pytest.fixture(scope="session")
def troubled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("troubled")
    summary = troubled_run(folder)
    return SimpleNamespace(summary=summary, trace=folder / "trace.csv", recording=folder / "recording")


@pytest.fixture(scope="session")
def uneven(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uneven")
    summary = uneven_run(folder)
    return SimpleNamespace(summary=summary, trace=folder / "trace.csv", recording=folder / "recording")


@pytest.fixture(scope="session")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    return SimpleNamespace(text=compared_run(folder), trace=folder / "trace.csv")
