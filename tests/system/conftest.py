import re
import shutil
import sys

import pytest

from firmware_bridge.compiled.units import units
from tests.system import vm
from tests.system.host import CHECKOUT, run
from tests.system.settings import CONFIG
from tests.system.tree import Tree, copy_sources


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.xdist_group("guest" if "booted" in item.fixturenames else "host"))


@pytest.fixture(scope="session")
def wheels(tmp_path_factory):
    """`wheels` of this version, `next` for a later one, an `index` to build from, an `older` gurobipy."""
    folder, source = tmp_path_factory.mktemp("wheels"), tmp_path_factory.mktemp("source") / "packrank"
    copy_sources(source)
    # The install script and the image compile for themselves, so here the checkout's builds will do.
    builds = [unit.extension() for unit in set(units().values())]
    run("cp", "--parents", *(build.relative_to(CHECKOUT) for build in builds), source, cwd=CHECKOUT)
    options = "--python", sys.executable, "--python-version", "3.11", "--arch", "x86_64"
    run(source / "deploy/collect-wheels", *options, folder / "wheels")
    for name in ("next", "index"):
        shutil.copytree(folder / "wheels", folder / name, ignore=shutil.ignore_patterns("packrank-*"))
    project = source / "pyproject.toml"
    project.write_text(re.sub(r'(?m)^version = ".*"', 'version = "99.0"', project.read_text()))
    pip = sys.executable, "-m", "pip"
    run(*pip, "wheel", "--no-deps", "--wheel-dir", folder / "next", source)
    run(*pip, "download", "--dest", folder / "index", "hatchling")
    run(*pip, "download", "--no-deps", "--dest", folder / "older", "gurobipy==12.*")
    return folder


@pytest.fixture(scope="session")
def new_tree(wheels, tmp_path_factory):
    made = []

    def unpack():
        made.append(tmp_path_factory.mktemp("tree") / "root")
        return Tree.unpack(made[-1], wheels)

    yield unpack
    run("rm", "-rf", "--one-file-system", *made)


@pytest.fixture(scope="session")
def booted(new_tree, tmp_path_factory):
    """The guest, and the configuration that the install script wrote.

    pip would take many minutes in the guest, so the script first runs on the disk's tree, as when an image
    is built. It builds the next release there too, for the upgrade.
    """
    tree = new_tree()
    tree.run("for folder in next wheels; do /srv/packrank/deploy/install --wheels /srv/$folder; done")
    tree.run("cp /etc/packrank/can0.conf /etc/packrank/can1.conf; systemctl enable packrank-can@can{0,1}")
    tree.run("useradd --groups packrank engineer; useradd visitor")
    with vm.boot(tree.path, tmp_path_factory.mktemp("vm")) as guest:
        guest.run("systemctl is-system-running --wait")
        yield guest, guest.run(f"cat {CONFIG}")


@pytest.fixture(scope="module")
def guest(booted):
    """The guest as it was installed, with nothing running."""
    guest, config = booted
    yield guest
    guest.run(
        "systemctl stop packrank-monitor packrank packrank-bridge packrank-plant;"
        "rm -rf /var/lib/packrank/* /run/systemd/system/packrank*; systemctl daemon-reload"
    )
    guest.write(CONFIG, config)
