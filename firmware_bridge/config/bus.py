"""The [bus] section: the CAN interface."""

from firmware_bridge.config.section import Section


class Bus(Section):
    pass
