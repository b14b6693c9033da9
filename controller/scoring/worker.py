"""The process in which a configured score runs, so that it can hang or crash without harm.

Its first message says that it is ready, or why it cannot be. It ends when its parent closes standard input.
"""

import json
import os
import socket
import sys
import threading
import time

import msgpack

from controller.scoring.function import call, load
from controller.scoring.wire import LONGEST_MESSAGE, pack_from_bytes, scored_to_dict
from firmware_bridge.errors import InputError


def _end_with_parent(lifeline: int) -> None:
    os.read(lifeline, 1)
    os._exit(0)


def main(descriptor: str, name: str, search_path: str) -> None:
    parent = socket.socket(fileno=int(descriptor))
    threading.Thread(target=_end_with_parent, args=[sys.stdin.fileno()], daemon=True).start()
    sys.path[:] = json.loads(search_path)
    try:
        function = load(name)
    except InputError as error:
        parent.send(msgpack.packb({"unusable": str(error)}))
        return
    parent.send(msgpack.packb({}))
    while data := parent.recv(LONGEST_MESSAGE):
        started_s = time.monotonic()
        scored = call(function, pack_from_bytes(data))
        parent.send(msgpack.packb(scored_to_dict(scored) | {"took_s": time.monotonic() - started_s}))


if __name__ == "__main__":
    main(*sys.argv[1:])
