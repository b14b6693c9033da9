"""The simulated hardware that a pack node drives: switches, relays, DC link, converter and BMS."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Bools
from firmware_bridge.config.pack import Limits
from firmware_bridge.node import Feedback, Measurements
from firmware_bridge.node.settings import microseconds
from hil.cells.base import Cells
from hil.cells.hidden import HiddenState
from hil.config import SimConfig
from hil.plant import link
from hil.plant.agenda import Agenda
from hil.plant.cells import TrueCells
from hil.plant.contacts import CellSwitches, Relay
from hil.plant.converter import Converter, Draw
from hil.plant.defects import Defects
from hil.plant.looks import Looks
from hil.plant.operation import Operation
from hil.plant.sensors import Sensors
from hil.plant.timing import Timing, largest_current_a
from hil.plant.watch import LimitWatch, Violation

INRUSH_SHARE = 0.2
"""The share of the string's voltage across a closing contactor that counts as an inrush."""
IDLE_SHARE = 0.02
"""The share of the larger current limit that a contactor may break."""


class SimulatedPack:
    """Implements the node's `Drivers`. Time passes only in `advance`.

    The switches and the current are constant between events. The cells are brought up to date, and judged,
    when one of those changes, when someone asks, and at the looks that `Looks` sets in between. So the cost
    follows what happens, and not the time that passes.

    A cell with both switches open is out of the string: its bypass diode carries the current.
    """

    def __init__(self, config: SimConfig, cells: CellStates, connected: Bools | None = None) -> None:
        """With `connected`, the contactor starts closed on those cells; without, the pack starts safe."""
        self.timing = Timing.from_config(config)
        self.defects = Defects()
        self.violations: Counter[Violation] = Counter()
        """For each kind, the periods in which it was seen, the present one included."""
        self.watchers: list[Callable[[], object]] = []
        """Called at each change of a contact or of the current."""
        self.charges_own_link = False
        """The converter brings its link to the string's voltage, with no precharge relay."""
        self.inverter: Callable[[float, str], None] | None = None
        """If a rig has one, it takes what the house wants and its unit, and it alone sets the load."""
        self._seen: set[Violation] = set()
        self._margins: tuple[LimitWatch, Callable[[Violation, float, float], object]] | None = None
        self._follows_power = config.plant.converter == "power"
        self._load_leads = config.load.leads
        self._largest_a = largest_current_a(config)
        self._ambient_c = config.pack.ambient_c
        self._looks = Looks(config)

        rng = np.random.default_rng(config.plant.seed)
        series = np.zeros(config.pack.cells, bool) if connected is None else connected.copy()
        closed = connected is not None
        self.agenda = Agenda()
        self._cells = TrueCells(config, cells, rng)
        self._limits = LimitWatch(config.limits)
        self._sensors = Sensors(config.plant, config.pack.cells, rng)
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
        self._engaged, self._held_closed, self._current_a = series, closed, 0.0
        self._held: Operation | None = None
        self._latest: Operation | None = None
        """As `operation`, but at the time that the cells have reached."""
        self._look_us: float | None = None
        self._looked: tuple[int, Operation] | None = None
        self._held_since_us = self._cells_us = self._silent_since_us = 0
        self._reading: Measurements | None = None
        self._last_words: Measurements | None = None
        self._longest = (0, self.operation)
        self._limits.excuse(cells)
        hidden = config.plant.hide_state and config.plant.hardware != "rig"  # a rig's bridge estimates
        self._hidden = HiddenState(config) if hidden else None
        self.learning = self._hidden.learning if self._hidden else None
        if self._hidden:
            self._hidden.follow(0.0, series, self._sense())

    @property
    def state(self) -> CellStates:
        """The cells' true state."""
        self._catch_up()
        return self._cells.state

    @property
    def cells(self) -> Cells:
        """The model of the cells, for what it knows beyond their state."""
        self._catch_up()
        return self._cells.cells

    @property
    def driven(self) -> Feedback:
        """Where the node wants the switches, which is not where a late or stuck one is."""
        return Feedback(*self._switches.driven, self._contactor.driven, self._precharge.driven)

    @property
    def current_a(self) -> float:
        return self._current_a

    @property
    def asked(self) -> Draw:
        """What the converter was last told, which it may not have reached."""
        return self._converter.asked

    @property
    def elapsed_s(self) -> float:
        return self.agenda.now_us / 1e6

    @property
    def operation(self) -> Operation:
        """What the present outputs do."""
        if self._held is None:
            self._held = self._latest = self._operating()
        return self._held

    @property
    def next_look_us(self) -> float:
        """When, on the agenda's clock, a node that polls could next find something new."""
        settled_us = self._converter.settled_us
        return (
            min(self._due_look_us(), settled_us) if settled_us > self.agenda.now_us else self._due_look_us()
        )

    def disturb(self, state: CellStates) -> None:
        """Put the cells in another state from outside, as when one is heated."""
        self._catch_up()
        self._cells.set_state(state)
        self._limits.excuse(state)
        self._hold()

    def watch_margins(self, limits: Limits, tell: Callable[[Violation, float, float], object]) -> None:
        """Tell of each span of `elapsed_s` in which current takes the pack past these wider limits."""
        self._margins = LimitWatch(limits, as_trips=True), tell

    def set_ambient(self, celsius: float) -> None:
        self._catch_up()
        self._ambient_c = celsius
        self._cells.set_ambient(celsius)

    def inject(self, defects: Defects) -> None:
        """Replace the defects in force."""
        if not defects.bms_silent:
            self._last_words = None
        elif self._last_words is None:
            self._last_words, self._silent_since_us = self._read(), self.agenda.now_us
        self.defects, self._reading = defects, None
        self._contacts_moved()

    def advance(self, dt_s: float) -> None:
        agenda = self.agenda
        end_us = agenda.now_us + microseconds(dt_s)
        while (next_us := min(agenda.next_us, self._due_look_us())) <= end_us:
            agenda.now_us = int(next_us)
            if agenda.next_us == next_us:
                agenda.run_due()
            else:
                self._look()
        agenda.now_us = end_us

    def end_period(self) -> tuple[Operation, frozenset[Violation]]:
        """What stood for the longest since the last call, and what went wrong in that time."""
        self._catch_up()
        longest, seen = self._longest[1], frozenset(self._seen)
        self._seen.clear()
        self._longest = (0, longest)
        self._hold()
        return longest, seen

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
        """What a load that leads draws from now on, as a current or as a power."""
        self._ask(Draw(current_a, power_w))

    def enable_converter(self, enabled: bool) -> None:
        """A converter or load that is not enabled draws nothing."""
        self._enabled = enabled
        self._ask(self._wanted)

    def feedback(self) -> Feedback:
        return self.defects.missense(self.contacts) if self.defects.missense else self.contacts

    def measure(self) -> Measurements:
        sensed = self._sense()
        return self._hidden.estimated(sensed) if self._hidden else sensed

    def _sense(self) -> Measurements:
        if self._last_words:
            measured = replace(self._last_words, age_s=(self.agenda.now_us - self._silent_since_us) / 1e6)
        else:
            measured = self._read()
        return self.defects.misread(measured) if self.defects.misread else measured

    def _read(self) -> Measurements:
        state, faulty = self.state, self.defects.faulty_cells
        if self._reading is None:
            now = self._now()
            cell_v, pack_v = now.cell_voltage_v, now.pack_voltage_v
            true = Measurements(
                cell_v,
                state.soc,
                state.soh,
                state.temperature_c,
                self._current_a,
                pack_v,
                link_voltage_v=pack_v if self._conducting else self._link_v,
                faulty=np.isin(np.arange(len(cell_v)), list(faulty)) if faulty else None,
                converter_fault=self.defects.converter_tripped,
            )
            self._reading = self._sensors.read(true, self.agenda.now_us)
        return self._reading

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

    def _drawn_a(self) -> float:
        if not self._conducting or self.defects.converter_tripped:
            return 0.0
        defects, (current_a, power_w) = self.defects, self._converter.draw
        if defects.converter_stuck_a is not None:
            return defects.converter_stuck_a
        if power_w:
            current_a += self._cells.current_for(self.contacts.series_closed, power_w)
        return current_a * defects.converter_gain + defects.converter_offset_a

    def _hold(self) -> None:
        """Begin a stretch of constant outputs. The cells must be up to date."""
        self._engaged, self._current_a = self.contacts.series_closed, self._drawn_a()
        self._held_closed, self._held_since_us = self._conducting, self.agenda.now_us
        self._held = self._latest = self._reading = self._look_us = self._looked = None

    def _operating(self) -> Operation:
        voltages = self._cells.voltages(self._engaged, self._current_a)
        heat_w = float(self._cells.heat_w(self._engaged, self._current_a).sum())
        return Operation(self._engaged, self._held_closed, self._current_a, *voltages, heat_w)

    def _now(self) -> Operation:
        return self._latest or self.operation

    def _due_look_us(self) -> float:
        if self._look_us is None:
            self._look_us = self._held_since_us + self._looks.first_us(self.operation)
        return self._look_us

    def _look(self) -> None:
        (then_us, before), now_us = self._looked or (self._held_since_us, self.operation), self.agenda.now_us
        self._catch_up()
        if self._converter.draw.power_w and (current_a := self._drawn_a()) != self._current_a:
            self._current_a = current_a
            self._latest, self._reading = self._operating(), None
            for watcher in self.watchers:
                watcher()
        self._looked = now_us, self._now()
        self._look_us = now_us + self._looks.next_us(before, self._now(), (now_us - then_us) / 1e6)

    def _catch_up(self) -> None:
        """Let the cells and the link live through the time that has passed, and judge it."""
        now_us = self.agenda.now_us
        if now_us == self._cells_us:
            return
        held, cells, since_us = self.operation, self._cells, self._cells_us
        before, dt_s = cells.state, (now_us - since_us) / 1e6
        cells.advance(held.engaged, self._current_a, dt_s)
        self._cells_us, self._reading = now_us, None
        self._latest = end = self._operating()
        if held.contactor_closed:
            self._link_v = end.pack_voltage_v
        else:
            string_v = end.pack_voltage_v if self.contacts.precharge_closed or self.charges_own_link else None
            self._link_v = link.charged(self._link_v, string_v, dt_s)
        if now_us - self._held_since_us > self._longest[0]:
            self._longest = (now_us - self._held_since_us, held)
        if now_us - self._held_since_us >= self._looks.transient_us:
            self._judge(before if since_us - self._held_since_us < self._looks.transient_us else None, dt_s)
        if self._hidden:
            self._hidden.follow(dt_s, held.engaged, self._sense())

    def _judge(self, start: CellStates | None, dt_s: float) -> None:
        """Judge the present moment, and once for each stretch its `start`."""

        def broken(watch: LimitWatch) -> set[Violation]:
            begun = watch.begun(start, self.operation) if start else ()
            return {*begun, *watch.lasted(self._cells.state, self._now(), self._ambient_c)}

        violations = broken(self._limits)
        for violation in violations:
            self.note(violation)
        if violations and self._margins:
            watch, tell = self._margins
            for violation in broken(watch):
                tell(violation, self.elapsed_s - dt_s, self.elapsed_s)

    def note(self, violation: Violation) -> None:
        if violation not in self._seen:
            self.violations[violation] += 1
            self._seen.add(violation)


def _with_stuck(driven: Bools, stuck: Mapping[int, bool]) -> Bools:
    if not stuck:
        return driven
    actual = driven.copy()
    actual[list(stuck)] = list(stuck.values())
    return actual
