"""Ways to spoil records and disks."""

import errno
import threading

from hypothesis import strategies as st

ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=9),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)


def spoil(records, data):
    """Put anything in the place of any one value."""
    inner = records
    while True:
        key = data.draw(st.sampled_from(list(inner) if isinstance(inner, dict) else range(len(inner))))
        if not (isinstance(inner[key], dict | list) and inner[key] and data.draw(st.integers(0, 3))):
            break
        inner = inner[key]
    inner[key] = data.draw(ANYTHING)


class Disk:
    """An opener whose files fail halfway through a write while `full`, and wait while not `moving`."""

    def __init__(self):
        self.full, self.moving = False, threading.Event()
        self.moving.set()

    def __call__(self, path):
        outer, file = self, path.open("xb")

        class File:
            def write(self, data):
                outer.moving.wait()
                file.write(data[: len(data) // 2] if outer.full else data)
                if outer.full:
                    raise OSError(errno.ENOSPC, "No space left on device")

            def __getattr__(self, name):
                return getattr(file, name)

        return File()
