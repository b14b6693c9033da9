"""The limits set, from the gateway to a load that sets its own current."""

from firmware_bridge.protocol.layout import Words, message
from firmware_bridge.protocol.messages import Frame, LoadLimits
from firmware_bridge.protocol.sets import Assembler, Encoder
from firmware_bridge.protocol.shape import Shape

_SHAPE = Shape("Limits", range(1), {"LimitsCurrent": None, "LimitsVoltage": None})
_CHARGE, _DISCHARGE = (message("LimitsCurrent")[name] for name in ("Charge", "Discharge"))
_LOWEST, _HIGHEST = (message("LimitsVoltage")[name] for name in ("Lowest", "Highest"))


class LimitsEncoder(Encoder[LoadLimits]):
    """Each limit is rounded inwards. A current limit that is not a number goes out as zero."""

    def __init__(self, sender: int | None = None) -> None:
        super().__init__(_SHAPE, sender)

    def encode(self, value: LoadLimits) -> list[Frame]:
        (charge_a, discharge_a), (lowest_v, highest_v) = value.current_a, value.voltage_v
        words = [
            _DISCHARGE.put_at_most(max(0.0, discharge_a)) | _CHARGE.put_at_most(max(0.0, -charge_a)),
            _LOWEST.put_at_least(lowest_v) | _HIGHEST.put_at_most(highest_v),
            0,
        ]
        return self._seal(0, words)


class LimitsAssembler(Assembler[LoadLimits]):
    def __init__(self) -> None:
        super().__init__(_SHAPE)

    def _decode(self, words: Words, count: int) -> LoadLimits:
        _, amperes, volts, _ = words
        return LoadLimits(
            (-_CHARGE.get_value(amperes), _DISCHARGE.get_value(amperes)),
            (_LOWEST.get_value(volts), _HIGHEST.get_value(volts)),
        )
