"""`plant.estimator.state_file`. The file of `[bridge.estimator]` is a real rig's, and is left alone."""

from collections.abc import Iterator
from contextlib import contextmanager

from firmware_bridge.estimator.store import StateKeeper
from hil.cli.output import check_output
from hil.config import SimConfig
from hil.plant.string import CellString


@contextmanager
def keep_state(pack: CellString, config: SimConfig) -> Iterator[StateKeeper | None]:
    """Start the pack's estimator from the file, if there is one, and save it there at the end."""
    settings = config.plant.estimator
    if not (pack.estimator and settings and settings.state_file):
        yield None
        return
    check_output(settings.state_file, "version", "an estimator's state")
    with StateKeeper(pack.estimator, settings.state_file, settings.save_every_s) as keeper:
        if pack.learning:
            pack.learning.keeper = keeper
        pack.first_reading()
        yield keeper
