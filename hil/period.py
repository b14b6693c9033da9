"""When a control period is so long that it changes the answer."""

from collections.abc import Iterator

from controller.config import Config

LONGEST_S = 60.0
"""The longest at which the controller is tested to hold every cell inside its voltage limits."""
MOST_SOC = 1 / 30
"""The most charge that one period may move, as a share of a cell's. It is a minute at 2 C."""
LONGEST_LEADING_S = 10.0
"""At 20 s, a discharge of LFP cells at 1 C gives 4 % less than at this."""


def period_warnings(config: Config) -> Iterator[tuple[str, float]]:
    """For each reason, a sentence and the longest period to which it does not apply."""
    period_s, start = config.control.period_s, f"control.period_s = {config.control.period_s:g} is too long"
    largest_a = max(map(abs, config.limits.current_a))
    empty_s = 3600 * float(config.cell.per_cell(config.pack.cells)["capacity_ah"].min()) / largest_a
    if period_s > (longest_s := min(LONGEST_S, round(MOST_SOC * empty_s, 2))):
        yield (
            f"{start} for this pack: at {largest_a:g} A a cell moves {100 * period_s / empty_s:.1f} points "
            "of SOC between two decisions, so energy is left unused and a voltage limit may be passed",
            longest_s,
        )
    if config.load.leads and period_s > LONGEST_LEADING_S:
        yield (
            f"{start} for a load that leads: each limit that it is sent must hold for several periods, "
            "so it is held back before the cells are empty or full",
            LONGEST_LEADING_S,
        )
