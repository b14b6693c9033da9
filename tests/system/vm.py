"""A QEMU guest with two CAN controllers on one bus, and no network."""

import json
import shlex
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.system.host import run
from tests.system.kernel import kernel

PATIENCE_S = 60
"""On the guest's clock. It is generous, as nothing here judges timing."""
HOST_PATIENCE_S = 1800


class Guest:
    def __init__(self, connection):
        connection.settimeout(HOST_PATIENCE_S)
        self._port = connection.makefile("rw")

    def wait_for_boot(self):
        assert self._port.readline(), "the guest did not boot; see its console.log"

    def attempt(self, command, input=""):
        print(json.dumps({"command": command, "input": input, "timeout_s": PATIENCE_S}), file=self._port)
        self._port.flush()
        return subprocess.CompletedProcess(command, *json.loads(self._port.readline()))

    def run(self, command, input=""):
        result = self.attempt(command, input)
        assert result.returncode == 0, f"{command}\n{result.stdout}\n{result.stderr}\n{self.recent_log()}"
        return result.stdout.strip()

    def write(self, path, text):
        self.run(f"install -D -m 644 /dev/stdin {shlex.quote(path)}", text)

    def unit(self, name, key):
        return self.run(f"systemctl show --value --property {key} {name}")

    def log(self, unit):
        """What the unit's present run has logged."""
        return self.run(f"journalctl --output cat _SYSTEMD_INVOCATION_ID={self.unit(unit, 'InvocationID')}")

    def recent_log(self):
        return self.attempt("journalctl --lines 80 --output short-monotonic --no-hostname").stdout

    def until(self, condition):
        """The first true value of `condition()`."""
        for _ in range(PATIENCE_S):
            if value := condition():
                return value
            self.run("sleep 1")
        raise AssertionError(f"waited in vain\n{self.recent_log()}")

    def until_status(self, unit, *words):
        """Wait until the unit's line in `systemctl status` has all these words."""
        self.until(
            lambda: (
                set(words) <= set(self.unit(unit, "StatusText").replace(",", " ").replace(":", " ").split())
            )
        )

    def telemetry(self):
        return json.loads(self.attempt("packrank status --json").stdout or "{}")


@contextmanager
def boot(root, folder):
    """Boot a copy of the tree `root`. The disk and the console's log go into `folder`.

    With -icount the guest's clock follows the instructions it has run, so a busy host makes it slow, but
    never late for a watchdog.
    """
    _make_disk(root, folder / "disk")
    options = f"""
        -accel tcg -icount shift=0 -cpu max -m 1536 -nodefaults -display none -nic none -no-reboot
        -kernel {kernel()}/vmlinuz -initrd {kernel()}/initrd
        -append 'console=ttyS0 quiet panic=-1 mitigations=off'
        -serial file:console.log -drive file=disk,format=raw,if=virtio,cache=unsafe
        -chardev socket,id=agent,path=agent.sock,server=on,wait=on
        -device virtio-serial -device virtserialport,chardev=agent,name=agent
        -object can-bus,id=wire -device kvaser_pci,canbus=wire -device kvaser_pci,canbus=wire
    """
    command = ["qemu-system-x86_64", *shlex.split(options)]
    with subprocess.Popen(command, cwd=folder) as qemu, socket.socket(socket.AF_UNIX) as connection:
        try:
            while connection.connect_ex(str(folder / "agent.sock")):
                assert qemu.poll() is None, "QEMU did not start"
                time.sleep(0.1)
            guest = Guest(connection)
            guest.wait_for_boot()
            yield guest
        finally:
            qemu.kill()
            (folder / "disk").unlink()


def _make_disk(root, disk):
    shutil.copytree(kernel() / "lib/modules", root / "usr/lib/modules", dirs_exist_ok=True)
    shutil.copytree(Path(__file__).with_name("guest"), root / "srv/guest")
    shutil.copy(root / "srv/guest/agent.service", root / "etc/systemd/system")
    run("chroot", root, "systemctl", "enable", "agent.service")
    run("chroot", root, "systemctl", "mask", "getty.target", "timers.target", "systemd-binfmt")
    run("mke2fs", "-q", "-t", "ext4", "-d", root, disk, "3G")
