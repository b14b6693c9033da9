"""A pack of four cells with a long period, whose whole life takes a second or two."""

import pytest
from click.testing import CliRunner

from packrank.cli import main


@pytest.fixture(scope="session")
def packs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packs")
    for chemistry in ("lfp", "nmc"):
        options = ["--cell", chemistry, "--cells", "4", "--capacity-ah", "280"]
        assert CliRunner().invoke(main, ["init", str(folder / chemistry), *options]).exit_code == 0
    return {chemistry: folder / chemistry / "packrank.toml" for chemistry in ("lfp", "nmc")}
