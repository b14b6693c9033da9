"""The status set, from the gateway to whoever listens."""

from firmware_bridge.protocol.layout import Words, message
from firmware_bridge.protocol.messages import Frame, Status
from firmware_bridge.protocol.sets import Assembler, Encoder
from firmware_bridge.protocol.shape import Shape

_SHAPE = Shape("Status", range(1), {"StatusShortfall": None, "StatusAvailable": None})
_SHORTFALL, _FAULTS = (message("StatusShortfall")[name] for name in ("Shortfall", "Faults"))
_DISCHARGE, _CHARGE = (message("StatusAvailable")[name] for name in ("Discharge", "Charge"))
_STATE, _ENGINE, _PLAN, _LIMITED_BY = (_SHAPE.trailer[n] for n in ("State", "Engine", "Plan", "LimitedBy"))


class StatusEncoder(Encoder[Status]):
    """Available power is rounded down, so that a vehicle which takes all of it stays within the limit."""

    def __init__(self, sender: int | None = None) -> None:
        super().__init__(_SHAPE, sender)

    def encode(self, value: Status) -> list[Frame]:
        words = [
            _SHORTFALL.put_value(value.shortfall_w) | _FAULTS.put(value.faults),
            _DISCHARGE.put_at_most(value.available_discharge_w)
            | _CHARGE.put_at_most(value.available_charge_w),
            _STATE.put_name(value.state)
            | _ENGINE.put_name(value.engine)
            | _PLAN.put_name(value.plan)
            | _LIMITED_BY.put_name(value.limited_by),
        ]
        return self._seal(0, words)


class StatusAssembler(Assembler[Status]):
    def __init__(self) -> None:
        super().__init__(_SHAPE)

    def _decode(self, words: Words, count: int) -> Status:
        _, shortfall, available, trailer = words
        return Status(
            state=_STATE.get_name(trailer),
            engine=_ENGINE.get_name(trailer),
            plan=_PLAN.get_name(trailer),
            limited_by=_LIMITED_BY.get_name(trailer),
            shortfall_w=_SHORTFALL.get_value(shortfall),
            available_discharge_w=_DISCHARGE.get_value(available),
            available_charge_w=_CHARGE.get_value(available),
            faults=_FAULTS.get(shortfall),
        )
