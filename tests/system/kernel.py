"""Debian's kernel, with the modules that the guest needs. Debian leaves gpio-sim out, so it is built here."""

import re
import shutil
from pathlib import Path

from tests.system.host import cached, run

BOOT_MODULES = ("virtio_pci", "virtio_blk", "virtio_console", "crc32c_generic", "ext4")
MODULES = (
    "kvaser_pci",
    "vcan",
    "can_raw",
    "configfs",
    "autofs4",
    "cdc_acm",
    "usbserial",
    "gpio-sim",
    "sch_plug",
)
SOURCES = ("drivers/gpio/gpio-sim.c", "drivers/gpio/gpiolib.h", "kernel/irq/irq_sim.c")

INIT = """#!/busybox sh
for module in /modules/*; do /busybox insmod $module; done
/busybox mount -t devtmpfs dev /dev
until [ -b /dev/vda ]; do /busybox sleep 1; done
/busybox mount -t ext4 /dev/vda /root
exec /busybox switch_root /root /sbin/init
"""


def kernel():
    """A folder with `vmlinuz`, `initrd` and `lib/modules`."""
    return cached("kernel", __file__, _build)


def _build(folder):
    work = folder / "work"
    release = _unpack_packages(work)
    _build_gpio_sim(work, release)
    run("depmod", "--basedir", work, release)
    shutil.copy(work / f"boot/vmlinuz-{release}", folder / "vmlinuz")
    _write_initrd(work, release, folder / "initrd")
    lists = (work / "lib/modules" / release).glob("modules.*")
    for file in [*_module_files(work, release, MODULES), *lists]:
        copy = folder / file.relative_to(work)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
    run("depmod", "--basedir", folder, release)
    shutil.rmtree(work)


def _unpack_packages(work):
    depends = run("apt-cache", "depends", "linux-image-amd64").stdout
    release, abi, series = re.search(r"Depends: linux-image-(((\d+\.\d+)\S*)-amd64)", depends).groups()
    work.mkdir()
    packages = f"image-{release}", f"headers-{release}", f"headers-{abi}-common", f"kbuild-{series}"
    names = [f"linux-{package}" for package in (*packages, f"source-{series}")]
    run("apt-get", "download", "busybox-static", *names, cwd=work)
    for package in work.glob("*.deb"):
        run("dpkg", "--extract", package, work)
    return release


def _build_gpio_sim(work, release):
    build, headers = work / "gpio-sim", work / f"usr/src/linux-headers-{release}"
    build.mkdir()
    (archive,) = work.glob("usr/src/linux-source-*.tar.xz")
    members = [f"{archive.name.removesuffix('.tar.xz')}/{source}" for source in SOURCES]
    run("tar", "--extract", "--occurrence", "--transform=s,.*/,,", "--file", archive, *members, cwd=build)

    # irq_sim is written to be built in: as a module it needs a licence, and may call only what is exported.
    irq_sim = (build / "irq_sim.c").read_text()
    irq_sim = irq_sim.replace("handle_simple_irq(irq_to_desc(irqnum))", "generic_handle_irq(irqnum)")
    (build / "irq_sim.c").write_text(irq_sim + '#include <linux/module.h>\nMODULE_LICENSE("GPL");\n')
    (build / "Kbuild").write_text("obj-m := gpio-sim.o irq_sim.o\n")
    makefile = headers / "Makefile"
    makefile.write_text(makefile.read_text().replace(" /usr/src/", f" {work}/usr/src/"))
    run("make", "--directory", headers, f"M={build}", "modules")

    extra = work / "lib/modules" / release / "extra"
    extra.mkdir()
    for module in build.glob("*.ko"):
        shutil.copy(module, extra)


def _module_files(work, release, names):
    """The modules and all that they depend on, in the order of loading."""
    plan = run("modprobe", "--dirname", work, "--set-version", release, "--show-depends", "--all", *names)
    return list(dict.fromkeys(map(Path, re.findall(r"^insmod (\S+)", plan.stdout, re.MULTILINE))))


def _write_initrd(work, release, initrd):
    tree = work / "initrd"
    for name in ("modules", "dev", "root"):
        (tree / name).mkdir(parents=True)
    shutil.copy(work / "bin/busybox", tree)
    for order, module in enumerate(_module_files(work, release, BOOT_MODULES)):
        shutil.copy(module, tree / "modules" / f"{order:02}-{module.name}")
    (tree / "init").write_text(INIT)
    (tree / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    run("cpio", "--create", "--format=newc", "--file", initrd, input=names, cwd=tree)
