"""The findings in a state set of which some readings may not have been believed."""

from dataclasses import replace

import numpy as np

from firmware_bridge.config.pack import Limits
from firmware_bridge.findings import Finding
from firmware_bridge.outside_limits import all_findings
from firmware_bridge.protocol import PackState


def findings_in(reported: PackState, believed: PackState, limits: Limits) -> tuple[Finding, ...]:
    """A temperature that is too high to plan on may be a cell in thermal runaway, so it keeps its finding.

    The value that stands in for a missing temperature, or for one that is too low, was never measured.
    """
    if believed is not reported:
        measured = reported.temperature_c >= believed.temperature_c
        believed = replace(believed, temperature_c=np.where(measured, reported.temperature_c, np.nan))
    return all_findings(believed, limits)
