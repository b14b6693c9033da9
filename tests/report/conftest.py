from types import SimpleNamespace

import pytest

from tests.report.runs import troubled_run


@pytest.fixture(scope="session")
def troubled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("troubled")
    summary = troubled_run(folder)
    return SimpleNamespace(summary=summary, trace=folder / "trace.csv", recording=folder / "recording")
