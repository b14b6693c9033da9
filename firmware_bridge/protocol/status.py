"""The status set, from the gateway to whoever listens."""

from firmware_bridge.protocol.layout import Words, message
from firmware_bridge.protocol.messages import Frame, Status
from firmware_bridge.protocol.sets import Assembler, Encoder, Shape


def _shape() -> Shape:
    return Shape("Status", range(1), {"StatusShortfall": None, "StatusAvailable": None})


class StatusEncoder(Encoder[Status]):
    def __init__(self, sender: int | None = None) -> None:
        super().__init__(_shape(), sender)

    def encode(self, value: Status) -> list[Frame]:
        shortfall, available, trailer = (
            message("StatusShortfall"),
            message("StatusAvailable"),
            self._shape.trailer,
        )
        words = [
            shortfall["Shortfall"].put_value(value.shortfall_w) | shortfall["Faults"].put(int(value.faults)),
            available["Discharge"].put_at_most(value.available_discharge_w)
            | available["Charge"].put_at_most(value.available_charge_w),
            trailer["State"].put_name(value.state)
            | trailer["Engine"].put_name(value.engine)
            | trailer["Plan"].put_name(value.plan)
            | trailer["LimitedBy"].put_name(value.limited_by),
        ]
        return self._seal(0, words)


class StatusAssembler(Assembler[Status]):
    def __init__(self) -> None:
        super().__init__(_shape())

    def _decode(self, words: Words, count: int) -> Status:
        _, shortfall, available, trailer = words.tolist()
        return Status(
            state=self._shape.trailer["State"].get_name(trailer),
            engine=self._shape.trailer["Engine"].get_name(trailer),
            plan=self._shape.trailer["Plan"].get_name(trailer),
            limited_by=self._shape.trailer["LimitedBy"].get_name(trailer),
            shortfall_w=message("StatusShortfall")["Shortfall"].get_value(shortfall),
            available_discharge_w=message("StatusAvailable")["Discharge"].get_value(available),
            available_charge_w=message("StatusAvailable")["Charge"].get_value(available),
            faults=message("StatusShortfall")["Faults"].get(shortfall),
        )
