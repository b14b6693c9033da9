"""The pack node: it moves the switches and keeps the pack safe, whatever the gateway does."""

from firmware_bridge.node.drivers import Drivers, Feedback, Measurements
from firmware_bridge.node.node import PackNode

__all__ = ["Drivers", "Feedback", "Measurements", "PackNode"]
