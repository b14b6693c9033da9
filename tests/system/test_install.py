"""The install and uninstall scripts, on a fresh Debian."""

import pytest

from tests.system.settings import FORM

INSTALL = "/srv/packrank/deploy/install"


@pytest.fixture(scope="module")
def tree(new_tree):
    """Installed from the checkout, as on a gateway with a package index, by a root with a strict umask."""
    tree = new_tree()
    tree.use_local_index()
    tree.run(f"umask 077; {INSTALL}")
    return tree


def files(tree, *folders):
    paths = (path for folder in folders for path in (tree / folder).rglob("*"))
    return {path: path.lstat().st_mtime_ns for path in paths if not path.is_dir()}


def release(tree, link="current"):
    return (tree / "opt/packrank" / link).readlink().name


def test_the_services_user_can_run_it(tree):
    tree.run("runuser -u packrank -- packrank simulate --engine search --config /etc/packrank/packrank.toml")
    assert tree.run("runuser -u packrank -- test -w /etc/packrank/packrank.toml", check=False).returncode == 1


def test_it_is_compiled(tree):
    assert tree.run(f"/opt/packrank/current/bin/python -c '{FORM}'").stdout == "compiled\n"


def test_it_enables_nothing(tree):
    assert not list((tree / "etc/systemd").rglob("packrank*"))


def test_a_second_run_builds_nothing_and_keeps_every_edit(tree):
    tree.run(f"{INSTALL} --wheels /srv/wheels")
    tree.run("cd /etc/packrank; echo '# mine' | tee -a packrank.toml can0.conf")
    before = files(tree, "etc/packrank", "opt/packrank/releases")
    tree.run(f"{INSTALL} --wheels /srv/wheels")
    assert files(tree, "etc/packrank", "opt/packrank/releases") == before


def test_a_failed_upgrade_changes_nothing(tree):
    tree.run("cp -r /srv/next '/srv/too few'; rm '/srv/too few'/numpy-*")
    before = release(tree), files(tree, "etc/packrank", "opt/packrank", "usr/local")
    failed = tree.run(f"{INSTALL} --wheels '/srv/too few'", check=False)
    assert failed.returncode == 2
    assert "numpy" in failed.stderr
    assert (release(tree), files(tree, "etc/packrank", "opt/packrank", "usr/local")) == before


def test_an_upgrade_keeps_one_release_to_go_back_to(tree):
    tree.run(f"{INSTALL} --wheels /srv/wheels; mkdir /opt/packrank/releases/0.0-ancient")
    old, config = release(tree), files(tree, "etc/packrank")
    tree.run(f"{INSTALL} --wheels /srv/next")
    assert tree.run("packrank --version").stdout.endswith("99.0\n")
    assert {path.name for path in (tree / "opt/packrank/releases").iterdir()} == {old, release(tree)}
    tree.run(f"{INSTALL} --wheels /srv/wheels")
    assert release(tree) == old
    assert files(tree, "etc/packrank") == config


def test_a_chosen_gurobipy_is_kept_across_upgrades(tree):
    def installed():
        (found,) = (tree / "opt/packrank/releases" / release(tree)).glob("lib/*/*/gurobipy-*.dist-info")
        return int(found.name.split("-")[1].partition(".")[0])

    tree.run("cp -r /srv/wheels /srv/both; cp /srv/older/* /srv/both")
    tree.run(f"{INSTALL} --wheels /srv/both --gurobipy 12")
    assert installed() == 12
    refused = tree.run(f"{INSTALL} --wheels /srv/next", check=False)
    assert (refused.returncode, "gurobipy 12" in refused.stderr, installed()) == (2, True, 12)
    tree.run(f"{INSTALL} --wheels /srv/wheels --gurobipy default")
    assert installed() > 12


def test_uninstall_leaves_only_configuration_and_recordings(tree):
    tree.run("systemctl enable packrank packrank-can@can0; install -D /dev/null /var/lib/packrank/state.json")
    kept = files(tree, "etc/packrank", "var/lib/packrank")
    tree.run("/opt/packrank/uninstall")
    assert not tree.run("find /opt /usr /etc/systemd -name '*packrank*'").stdout
    assert files(tree, "etc/packrank", "var/lib/packrank") == kept
