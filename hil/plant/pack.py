"""The simulated hardware that a pack node drives: switches, relays, DC link, converter and BMS."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Bools
from firmware_bridge.node import Feedback, Measurements
from hil.config import SimConfig
from hil.plant import link
from hil.plant.contacts import CellSwitches, Relay
from hil.plant.converter import Converter, Draw
from hil.plant.defects import Defects
from hil.plant.operation import Operation
from hil.plant.sensors import Sensed
from hil.plant.string import CellString
from hil.plant.timing import Timing, largest_current_a
from hil.plant.watch import Violation

INRUSH_SHARE = 0.2
"""The share of the string's voltage across a closing contactor that counts as an inrush."""
IDLE_SHARE = 0.02
"""The share of the larger current limit that a contactor may break."""


class SimulatedPack(CellString):
    """Implements the node's `Drivers`.

    A cell with both switches open is out of the string: its bypass diode carries the current.
    """

    def __init__(self, config: SimConfig, cells: CellStates, connected: Bools | None = None) -> None:
        """With `connected`, the contactor starts closed on those cells; without, the pack starts safe."""
        series = np.zeros(config.pack.cells, bool) if connected is None else connected.copy()
        closed = connected is not None
        super().__init__(config, cells, series, closed)
        self.timing = Timing.from_config(config)
        self.defects = Defects()
        self.charges_own_link = False
        """The converter brings its link to the string's voltage, with no precharge relay."""
        self.inverter: Callable[[float, str], None] | None = None
        """If a rig has one, it takes what the house wants and its unit, and it alone sets the load."""
        self._follows_power = config.plant.converter == "power"
        self._load_leads = config.load.leads
        self._largest_a = largest_current_a(config)

        self._switches = CellSwitches(self.agenda, self.timing, series, self._contacts_moved)
        self._contactor = Relay(self.agenda, self.timing, closed, self._contacts_moved)
        self._precharge = Relay(self.agenda, self.timing, False, self._contacts_moved)
        self._converter = Converter(self.agenda, self.timing, self._outputs_changed)
        self._ringing = link.Ringing(self.timing)

        self.contacts = Feedback(series, ~series, closed, False)
        """Where the switches truly are."""
        self._conducting = closed
        self._on_link = series
        self._wanted, self._enabled = Draw(), True
        self._link_v = self._cells.voltages(series, 0.0)[1]
        self._last_words: Measurements | None = None
        self._report: tuple[Sensed, Measurements] | None = None
        self._silent_since_us = 0
        self.first_reading()

    @property
    def driven(self) -> Feedback:
        """Where the node wants the switches, which is not where a late or stuck one is."""
        return Feedback(*self._switches.driven, self._contactor.driven, self._precharge.driven)

    @property
    def terminal_v(self) -> float:
        """What the converter measures now, if the contactor is closed."""
        self._catch_up()
        return self._now().pack_voltage_v

    @property
    def asked(self) -> Draw:
        """What the converter was last told, which it may not have reached."""
        return self._converter.asked

    @property
    def next_look_us(self) -> float:
        """When, on the agenda's clock, a node that polls could next find something new."""
        settled_us = self._converter.settled_us
        return (
            min(self._due_look_us(), settled_us) if settled_us > self.agenda.now_us else self._due_look_us()
        )

    def inject(self, defects: Defects) -> None:
        """Replace the defects in force."""
        if not defects.bms_silent:
            self._last_words = None
        elif self._last_words is None:
            self._last_words, self._silent_since_us = self._reported(), self.agenda.now_us
        self.defects, self._report = defects, None
        self._contacts_moved()

    def set_switches(self, series: Bools, bypass: Bools) -> None:
        self._switches.drive(series, bypass)

    def set_contactor(self, closed: bool) -> None:
        self._contactor.drive(closed)

    def set_precharge(self, closed: bool) -> None:
        self._precharge.drive(closed)

    def set_converter(self, current_a: float, power_w: float) -> None:
        if not self._load_leads:
            self._ask(Draw(0.0, power_w) if self._follows_power else Draw(current_a))

    def set_load(self, current_a: float = 0.0, power_w: float = 0.0) -> None:
        self._ask(Draw(current_a, power_w))

    def enable_converter(self, enabled: bool) -> None:
        """A converter or load that is not enabled draws nothing."""
        self._enabled = enabled
        self._ask(self._wanted)

    def feedback(self) -> Feedback:
        return self.defects.missense(self.contacts) if self.defects.missense else self.contacts

    def measure(self) -> Measurements:
        heard, known = self._heard(), self.estimator  # whose arrays change in place
        if not (known and self.learning):
            return heard
        soc, soh, sigma = known.soc.copy(), known.soh.copy(), known.soc_sigma.copy()
        return replace(heard, soc=soc, soh=soh, soc_sigma=sigma, learned=self.learning.learned())

    def _heard(self) -> Measurements:
        if self._last_words:
            measured = replace(self._last_words, age_s=(self.agenda.now_us - self._silent_since_us) / 1e6)
        else:
            measured = self._reported()
        return self.defects.misread(measured) if self.defects.misread else measured

    def _reported(self) -> Measurements:
        """The same object for as long as the sensors read the same."""
        sensed, state, faulty = self._sense(), self._cells.state, self.defects.faulty_cells
        if self._report is None or self._report[0] is not sensed:
            measured = Measurements(
                sensed.voltage_v,
                state.soc,
                state.soh,
                sensed.temperature_c,
                sensed.current_a,
                sensed.pack_voltage_v,
                link_voltage_v=self._now().pack_voltage_v if self._conducting else self._link_v,
                faulty=np.isin(np.arange(len(state.soc)), list(faulty)) if faulty else None,
                converter_fault=self.defects.converter_tripped,
            )
            self._report = sensed, measured
        return self._report[1]

    def _ask(self, draw: Draw) -> None:
        self._wanted = draw
        self._converter.ask(draw if self._enabled else Draw(), self.defects.converter_late_s)

    def _contacts_moved(self) -> None:
        was, defects, (series, bypass) = self.contacts, self.defects, self._switches.closed
        now = Feedback(
            _with_stuck(series, defects.series_stuck),
            _with_stuck(bypass, defects.bypass_stuck),
            self._contactor.closed if defects.contactor_stuck is None else defects.contactor_stuck,
            self._precharge.closed if defects.precharge_stuck is None else defects.precharge_stuck,
            defects.emergency_stop,
        )
        if (now.contactor_closed, now.precharge_closed) != (was.contactor_closed, was.precharge_closed):
            self._catch_up()
        self.contacts = now
        if now.contactor_closed != was.contactor_closed:
            (self._make if now.contactor_closed else self._break)()
        self._watch_switches()
        self._outputs_changed()

    def _make(self) -> None:
        string_v = self._cells.voltages(self._engaged, 0.0)[1]
        if self.defects.contactor_stuck is None and abs(string_v - self._link_v) > INRUSH_SHARE * string_v:
            self.note(Violation.INRUSH)
        self._conducting = True
        self._ringing.stop()

    def _break(self) -> None:
        defects, loaded = self.defects, abs(self._current_a) > IDLE_SHARE * self._largest_a
        if loaded and not (
            defects.contactor_stuck is False or defects.converter_astray or defects.emergency_stop
        ):
            self.note(Violation.BROKE_LOAD)
        self.agenda.after(self.timing.arc_s if loaded else 0.0, self._quench)

    def _quench(self) -> None:
        self._catch_up()
        self._conducting = self.contacts.contactor_closed
        self._outputs_changed()

    def _watch_switches(self) -> None:
        series, bypass = self.contacts.series_closed, self.contacts.bypass_closed
        if np.count_nonzero(series & bypass):
            self.note(Violation.SHOOT_THROUGH)
        if self._conducting and np.count_nonzero(bypass) == len(bypass):
            self.note(Violation.EMPTY_STRING)
        if self.timing.link_farad:
            # The diodes of an open cell block any surge, so the link feels its step when a switch closes.
            was, self._on_link = self._on_link, series | (self._on_link & ~bypass)
            if self._conducting and was.tobytes() != self._on_link.tobytes():
                self._ring(was, self._on_link)

    def _ring(self, was: Bools, now: Bools) -> None:
        voltages = self._cells.voltages
        before_v, after_v = voltages(was, self._current_a)[1], voltages(now, self._current_a)[1]
        string_ohm = after_v - voltages(now, self._current_a + 1.0)[1]
        if self._ringing.step(after_v - before_v, string_ohm, self.elapsed_s) > self._largest_a:
            self.note(Violation.INRUSH)

    def _outputs_changed(self) -> None:
        same_pattern = self.contacts.series_closed.tobytes() == self._engaged.tobytes()
        if not (
            same_pattern and self._held_closed == self._conducting and self._drawn_a() == self._current_a
        ):
            self._catch_up()
            self._hold()
        for watcher in self.watchers:
            watcher()

    def _outputs(self) -> tuple[Bools, bool, Draw]:
        return self.contacts.series_closed, self._conducting, self._converter.draw

    def _drawn_a(self) -> float:
        defects = self.defects
        if not self._conducting or defects.converter_tripped:
            return 0.0
        if defects.converter_stuck_a is not None:
            return defects.converter_stuck_a
        return super()._drawn_a() * defects.converter_gain + defects.converter_offset_a

    def _lived(self, end: Operation, dt_s: float) -> None:
        if end.contactor_closed:
            self._link_v = end.pack_voltage_v
        else:
            string_v = end.pack_voltage_v if self.contacts.precharge_closed or self.charges_own_link else None
            self._link_v = link.charged(self._link_v, string_v, dt_s)


def _with_stuck(driven: Bools, stuck: Mapping[int, bool]) -> Bools:
    if not stuck:
        return driven
    actual = driven.copy()
    actual[list(stuck)] = list(stuck.values())
    return actual
