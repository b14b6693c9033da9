"""The [node] section: the pack node's timing and trip levels."""

from firmware_bridge.config.section import Section


class Node(Section):
    pass
