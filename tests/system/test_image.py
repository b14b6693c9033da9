"""The Dockerfile, built by buildah on a local Debian base."""

import json
import os
import shlex

import pytest

from tests.system.host import CHECKOUT, run
from tests.system.settings import FORM


class Image:
    def __init__(self, storage):
        self._options = "--storage-driver=vfs", f"--root={storage}/root", f"--runroot={storage}/run"

    def buildah(self, *arguments, check=True):
        environment = os.environ | {"BUILDAH_ISOLATION": "chroot", "BUILDAH_FORMAT": "docker"}
        return run("buildah", *self._options, *arguments, check=check, env=environment)

    def build(self, base_tree):
        self.buildah("from", "--name", "base", "scratch")
        self.buildah("add", "base", base_tree, "/")
        self.buildah("commit", "--rm", "base", "localhost/base")
        self.buildah("build", "--pull-never", "--build-arg=BASE=localhost/base", "--tag=packrank", CHECKOUT)
        self.buildah("from", "--pull-never", "--name", "container", "packrank")
        self.config = json.loads(self.buildah("inspect", "--type=image", "packrank").stdout)["Docker"][
            "config"
        ]

    def run(self, *command, check=True):
        return self.buildah("run", "container", "--", *command, check=check)


@pytest.fixture(scope="module")
def image(new_tree, tmp_path_factory):
    base, storage = new_tree(), tmp_path_factory.mktemp("containers")
    base.use_local_index()
    base.run("rm -r /srv/packrank /srv/wheels /srv/next /srv/older")
    image = Image(storage)
    try:
        image.build(base.path)
        yield image
    finally:
        run("rm", "-rf", "--one-file-system", storage)


def test_it_runs_as_a_user_who_cannot_change_the_program(image):
    assert image.run("id").stdout.startswith("uid=10001(packrank) gid=10001(packrank)")
    assert not image.run("find", "/opt/packrank", "/etc/packrank", "-writable", "-not", "-type", "l").stdout


def test_nothing_of_the_build_is_left(image):
    assert image.run("test", "-e", "/src", check=False).returncode == 1


def test_it_is_compiled(image):
    assert image.run("/opt/packrank/bin/python", "-c", FORM).stdout == "compiled\n"


def test_a_simulation_runs_in_it(image):
    summary = json.loads(image.run(*image.config["Entrypoint"], "simulate", "--json").stdout)
    assert summary["steps"] == 1800
    assert summary["engines"] == {"gurobi": 1800}
    assert not summary["violations"]


def test_the_health_check_follows_the_service(image):
    kind, *probe = image.config["Healthcheck"]["Test"]
    assert kind == "CMD"
    script = f"""
        until_health() {{
            for _ in $(seq 120); do
                {shlex.join(probe)} >&2
                [ $? = $1 ] && echo "$2" && return
                sleep 1
            done
        }}
        until_health 1 absent
        packrank plant --config /etc/packrank/packrank.toml >&2 & plant=$!
        {shlex.join(image.config["Entrypoint"] + image.config["Cmd"])} >&2 & service=$!
        until_health 0 running
        kill -STOP $service; until_health 1 hung; kill -CONT $service
        until_health 0 recovered
        kill $service; wait $service; echo "exit $?"
        kill $plant; wait
    """
    result = image.run("sh", "-c", script)
    assert result.stdout.splitlines() == ["absent", "running", "hung", "recovered", "exit 0"], result.stderr
