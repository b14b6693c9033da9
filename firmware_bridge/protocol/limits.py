"""The limits set, from the gateway to a load that sets its own current."""

from firmware_bridge.protocol.layout import Words, message
from firmware_bridge.protocol.messages import Frame, LoadLimits
from firmware_bridge.protocol.sets import Assembler, Encoder, Shape


def _shape() -> Shape:
    return Shape("Limits", range(1), {"LimitsCurrent": None, "LimitsVoltage": None})


class LimitsEncoder(Encoder[LoadLimits]):
    """Each limit is rounded inwards. A current limit that is not a number goes out as zero."""

    def __init__(self, sender: int | None = None) -> None:
        super().__init__(_shape(), sender)

    def encode(self, value: LoadLimits) -> list[Frame]:
        current, voltage = message("LimitsCurrent"), message("LimitsVoltage")
        (charge_a, discharge_a), (lowest_v, highest_v) = value.current_a, value.voltage_v
        words = [
            current["Discharge"].put_at_most(max(0.0, discharge_a))
            | current["Charge"].put_at_most(max(0.0, -charge_a)),
            voltage["Lowest"].put_at_least(lowest_v) | voltage["Highest"].put_at_most(highest_v),
            0,
        ]
        return self._seal(0, words)


class LimitsAssembler(Assembler[LoadLimits]):
    def __init__(self) -> None:
        super().__init__(_shape())

    def _decode(self, words: Words, count: int) -> LoadLimits:
        current, voltage = message("LimitsCurrent"), message("LimitsVoltage")
        _, amperes, volts, _ = words.tolist()
        return LoadLimits(
            (-current["Charge"].get_value(amperes), current["Discharge"].get_value(amperes)),
            (voltage["Lowest"].get_value(volts), voltage["Highest"].get_value(volts)),
        )
