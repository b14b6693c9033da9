"""The [bridge] section: the rig's lines, BMS and converter."""

from firmware_bridge.config.section import Section


class Bridge(Section):
    pass
