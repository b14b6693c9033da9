"""Runs in the guest: takes shell commands from the host over a virtio port, one JSON line each."""

import json
import subprocess
from pathlib import Path

with Path("/dev/virtio-ports/agent").open("r+b", buffering=0) as port:
    answers = open(port.fileno(), "w", closefd=False)  # noqa: SIM115
    print("{}", file=answers, flush=True)
    for line in open(port.fileno(), closefd=False):  # noqa: SIM115
        request = json.loads(line)
        result = subprocess.run(
            ["timeout", str(request["timeout_s"]), "bash", "-ec", request["command"]],
            input=request["input"],
            capture_output=True,
            text=True,
            errors="replace",
        )
        print(json.dumps([result.returncode, result.stdout, result.stderr]), file=answers, flush=True)
