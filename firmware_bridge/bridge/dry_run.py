"""A rig on which nothing moves: each change of an output is shown instead."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

from firmware_bridge.bms.converter import ConverterEncoder, Orders
from firmware_bridge.bridge.assembly import Equipment
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.config.bridge import CELL_ROLES, OUTPUT_ROLES, Gpio
from firmware_bridge.protocol import Frame


class ShownLines:
    """Has the outputs of `gpio` and none of its inputs, so every switch is taken to follow its command."""

    def __init__(self, gpio: Gpio, show: Callable[[str], object]) -> None:
        self._pins = {role: pins for role, pins in gpio.pins().items() if role in OUTPUT_ROLES}
        self._levels = {role: [False] * len(pins) for role, pins in self._pins.items()}
        self._show = show

    def __contains__(self, role: str) -> bool:
        return role in self._pins and role != "heartbeat"

    def write(self, role: str, levels: Sequence[bool]) -> None:
        for number, (pin, old, new) in enumerate(
            zip(self._pins[role], self._levels[role], levels, strict=True)
        ):
            if new != old:
                name = f"{role} {number + 1}" if role in CELL_ROLES else role
                level = "high" if new != pin.active_low else "low"
                self._show(f"{name:<11} {'on' if new else 'off':<4} {pin.chip} line {pin.line!r} {level}")
        self._levels[role] = list(levels)

    def read(self, role: str) -> list[bool]:
        return self._levels[role]


class ShownOrders:
    def __init__(self, encoder: ConverterEncoder | None, leads: bool, show: Callable[[str], object]) -> None:
        self._encoder = encoder
        self._leads = leads
        self._show = show
        self._shown: object = None

    def update(self, orders: Orders, now_s: float) -> None:
        if (shown := (*orders[:3], orders.summary.alarms, orders.summary.warnings)) != self._shown:
            self._shown = shown
            text = f"{orders.current_a:.3f} A"
            if self._leads:
                text = "{:z.2f} to {:z.2f} A, {:.1f} to {:.1f} V".format(
                    *orders.limits.current_a, *orders.limits.voltage_v
                )
            frames = self._encoder.frames(orders) if self._encoder else []
            wire = " ".join(f"{frame.can_id:03X}#{frame.data.hex().upper()}" for frame in frames)
            self._show(
                f"{'converter':<11} {'on' if orders.enabled else 'off':<4} {text}{wire and f' as {wire}'}"
            )

    def feed(self, frame: Frame, now_s: float) -> None:
        """The converter may well be off, so its status is not asked for."""

    def problems(self, now_s: float) -> list[str]:
        return []

    def due_s(self) -> list[float]:
        return []


def dry_rig(config: RigConfig, show: Callable[[str], object]) -> tuple[RigConfig, Equipment]:
    """The string's voltages are left out, as they will not follow, and so is the saved SOC."""
    bridge = config.bridge
    bms = bridge.bms.model_copy(update={"pack_voltage": None, "link_voltage": None})
    estimator = bridge.estimator.model_copy(update={"state_file": None})
    bridge = bridge.model_copy(update={"bms": bms, "estimator": estimator})
    lines = nullcontext(ShownLines(bridge.gpio, show))
    equipment = Equipment(lines, converter=lambda encoder: ShownOrders(encoder, config.load.leads, show))
    return config.model_copy(update={"bridge": bridge}), equipment
