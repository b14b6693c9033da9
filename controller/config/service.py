"""The [service] section: the gateway service."""

from firmware_bridge.config.section import Section


class Service(Section):
    pass
