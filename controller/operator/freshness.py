"""Whether telemetry still tells the truth about the pack. Every client judges that here."""

from controller.operator.wire import Message

STALE_PERIODS = 3
OLD_PERIODS = 2
"""Readings are old once the gateway itself would no longer plan on them."""
BLIND_FAULTS = frozenset({"measurement_stale", "measurement_frozen"})
"""With these the node still reports, but repeats what it last knew."""


def patience_s(period_s: float) -> float:
    """How long a loop that is ticking can leave its clients without a step."""
    return STALE_PERIODS * period_s + 1.0


def is_stale(telemetry: Message, age_s: float) -> bool:
    return age_s > patience_s(telemetry["period_s"])


def why_old(telemetry: Message) -> str | None:
    """Why the pack's readings were old already at this step, if they were."""
    if telemetry["pack"] is None:
        return None
    if telemetry["data_age_s"] > OLD_PERIODS * telemetry["period_s"]:
        return f"last heard {duration(telemetry['data_age_s'])} ago"
    return "the BMS gives nothing new" if BLIND_FAULTS.intersection(telemetry["pack"]["faults"]) else None


def duration(seconds: float) -> str:
    for unit, size_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.1f} s"
