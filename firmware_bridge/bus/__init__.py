"""Frames over any python-can interface, through whatever happens to the adapter."""

from firmware_bridge.bus.background import BackgroundLink, open_link
from firmware_bridge.bus.driver import open_bus
from firmware_bridge.bus.link import Arrival, BusHealth, FrameLink, Link

__all__ = ["Arrival", "BackgroundLink", "BusHealth", "FrameLink", "Link", "open_bus", "open_link"]
