"""A Debian root as a folder, to run the install script in at the host's own speed."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from tests.system.debian import unpack_root
from tests.system.host import CHECKOUT, run

PACKAGES = ("controller", "firmware_bridge", "hil", "packrank")
SOURCES = (*PACKAGES, "deploy", "hatch_build.py", "pyproject.toml", "constraints.txt", "README.md")


def copy_sources(folder):
    folder.mkdir(parents=True)
    run("cp", "--recursive", *(CHECKOUT / name for name in SOURCES), folder)


@dataclass(frozen=True)
class Tree:
    path: Path

    @classmethod
    def unpack(cls, path, wheels):
        """A fresh Debian with the checkout in /srv/packrank, and each folder of `wheels` under /srv."""
        unpack_root(path)
        copy_sources(path / "srv/packrank")
        shutil.copytree(wheels, path / "srv", dirs_exist_ok=True)
        return cls(path)

    def __truediv__(self, name):
        return self.path / name

    def run(self, command, check=True):
        """Run a shell command in the tree, with no network and none of the host's environment."""
        apart = "unshare", "--net", "--pid", "--fork", "--mount", f"--root={self.path}"
        script = f"mount -t proc proc /proc\n{command}"
        return run(
            *apart, "bash", "-ec", script, check=check, env={"PATH": "/usr/local/bin:/usr/bin:/usr/sbin"}
        )

    def use_local_index(self):
        """Let pip find packrank's dependencies and build tools as it would on the package index."""
        (self / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /srv/index\n")
