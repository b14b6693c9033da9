"""A small Debian root with systemd, Python and a C compiler, from this machine's own apt sources."""

from tests.system.host import cached, run

PACKAGES = "systemd,systemd-sysv,dbus,udev,kmod,iproute2,can-utils,procps,python3,python3-venv"
COMPILER = "gcc,libc6-dev,python3-dev"


def unpack_root(folder):
    folder.mkdir(parents=True)
    run("tar", "--extract", "--numeric-owner", "--file", root_archive(), "--directory", folder)


def root_archive():
    return cached("debian", __file__, _build) / "root.tar"


def _build(folder):
    line = "deb $(REPO_URI) $(RELEASE) $(COMPONENT)"
    sources = run("apt-get", "indextargets", "--format", line, "Origin: Debian", "Created-By: Packages")
    assert sources.stdout, "this machine's apt has no source from Debian"
    transport = run("apt-config", "dump", "--no-empty", "Acquire::http", "Acquire::https").stdout
    run(
        "mmdebstrap",
        "--variant=apt",
        f"--include={PACKAGES},{COMPILER}",
        *(f"--aptopt={option}" for option in transport.splitlines()),
        "bookworm",
        folder / "root.tar",
        *sorted(set(sources.stdout.splitlines())),
    )
