"""The simulated cells as time passes: what they do, which limits they break, and what is read of them."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.config.pack import Limits
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.learning import Learning
from firmware_bridge.node import Measurements
from firmware_bridge.node.settings import microseconds
from hil.cells.base import Cells
from hil.config import SimConfig
from hil.plant.agenda import Agenda
from hil.plant.cells import TrueCells
from hil.plant.converter import Draw
from hil.plant.looks import Looks
from hil.plant.operation import Operation
from hil.plant.sensors import Sensed, Sensors
from hil.plant.watch import LimitWatch, Violation

BYPASSED_S = 2.0


class CellString(ABC):
    """A subclass switches the cells and draws the current. Time passes only in `advance`.

    The switches and the current are constant between events. The cells are brought up to date, and judged,
    when one of those changes, when someone asks, and at the looks that `Looks` sets in between. So the cost
    follows what happens, and not the time that passes.
    """

    def __init__(self, config: SimConfig, cells: CellStates, engaged: Bools, closed: bool) -> None:
        self.agenda = Agenda()
        self.violations: Counter[Violation] = Counter()
        """For each kind, the periods in which it was seen, the present one included."""
        self.watchers: list[Callable[[], object]] = []
        """Called at each change of a contact or of the current."""
        self._seen: set[Violation] = set()
        self._margins: tuple[LimitWatch, Callable[[Violation, float, float], object]] | None = None

        rng = np.random.default_rng(config.plant.seed)
        self._cells = TrueCells(config, cells, rng)
        self._sensors = Sensors(config.plant, config.pack.cells, rng)
        self._limits, self._looks = LimitWatch(config.limits, config.pack.cells), Looks(config)
        self._limits.excuse(cells)
        self.estimator: StringEstimator | None = None
        """With `plant.hide_state`, what stands in for the truth. It sees only the sensors."""
        if config.plant.hide_state and config.plant.hardware != "rig":  # a rig's bridge estimates
            settings = config.plant.estimator or (config.bridge.estimator if config.bridge else None)
            self.estimator = StringEstimator(config.cell, config.pack.cells, settings)
        self.learning = Learning(self.estimator) if self.estimator else None

        self._engaged, self._held_closed, self._current_a = engaged, closed, 0.0
        self._held: Operation | None = None
        self._latest: Operation | None = None
        """As `operation`, but at the time that the cells have reached."""
        self._look_us: float | None = None
        self._looked: tuple[int, Operation] | None = None
        self._held_since_us = self._cells_us = self._estimated_us = 0
        self._reading: Sensed | None = None
        self._longest = (0, self.operation)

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
    def true_soh(self) -> Floats:
        """Each cell's capacity over the described one, with the errors that `state.soh` does not show."""
        return self._cells.true_soh

    @property
    def capacity_ah(self) -> Floats:
        """What each cell truly holds."""
        return self._cells.true_soh * self._cells.described_ah

    @property
    def current_a(self) -> float:
        return self._current_a

    @property
    def elapsed_s(self) -> float:
        return self.agenda.now_us / 1e6

    @property
    def operation(self) -> Operation:
        """What the present outputs did as they took effect."""
        if self._held is None:
            self._held = self._latest = self._operating()
        return self._held

    def disturb(self, state: CellStates) -> None:
        """Put the cells in another state from outside, as when one is heated."""
        self._catch_up()
        self._cells.set_state(state)
        self._limits.excuse(state)
        self._latest = None
        self._hold()

    def age(self, soh: Floats, resistance: Floats, soc: Floats | None = None, *, jump: bool = True) -> None:
        """Go to this health, and this factor on a new cell's resistance. SOC stays, unless it is given.

        Through the time that a `jump` skips, the estimator would have followed so slow a change. So its
        capacities keep their error in proportion.
        """
        self._catch_up()
        if jump and (estimator := self.estimator):
            estimator.scale_soh(soh / self._cells.state.soh)
        self._cells.age(soh, resistance, soc)
        self._latest = None
        self._hold()

    def set_ambient(self, celsius: Floats | float) -> None:
        """One temperature, or one for each cell."""
        self._catch_up()
        self._cells.set_ambient(celsius)

    def watch_margins(self, limits: Limits, tell: Callable[[Violation, float, float], object]) -> None:
        """Tell of each span of `elapsed_s` in which current takes the pack past these wider limits."""
        self._margins = LimitWatch(limits, len(self._engaged), as_trips=True), tell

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

    def first_reading(self) -> None:
        """Give the estimator the voltages to start from, or to check a restored state against."""
        if self.estimator and not self._current_a:
            # A real pack stands with every cell bypassed before it connects, which shows the sensor's offset.
            heard = self._heard()
            self.estimator.advance(
                BYPASSED_S, heard.current_a, np.zeros_like(self._engaged), heard.temperature_c
            )
        self._estimate(0.0)

    def note(self, violation: Violation) -> None:
        if violation not in self._seen:
            self.violations[violation] += 1
            self._seen.add(violation)

    @abstractmethod
    def set_load(self, current_a: float = 0.0, power_w: float = 0.0) -> None:
        """What a load that leads draws from now on, as a current or as a power."""

    @abstractmethod
    def _outputs(self) -> tuple[Bools, bool, Draw]:
        """The cells in the string, whether the contactor conducts, and what the converter draws."""

    def _drawn_a(self) -> float:
        engaged, closed, (current_a, power_w) = self._outputs()
        if not closed:
            return 0.0
        return current_a + self._cells.current_for(engaged, power_w) if power_w else current_a

    def _lived(self, end: Operation, dt_s: float) -> None:  # noqa: B027 (most hardware keeps no state)
        """Called once the cells have lived through `dt_s`."""

    def _sense(self) -> Sensed:
        """What healthy sensors read now. A look is for the node alone, so both loops estimate alike."""
        if not (self._looked and self._looked[0] == self.agenda.now_us):
            self._catch_up()
        if self._reading is None:
            self._reading = self._sensors.read(
                self._now(), self._cells.state.temperature_c, self.agenda.now_us
            )
        return self._reading

    def _heard(self) -> Sensed | Measurements:
        """What reaches the estimator."""
        return self._sense()

    def _estimate(self, dt_s: float) -> None:
        if self.estimator:
            heard = self._heard()
            self.estimator.step(dt_s, heard.voltage_v, heard.temperature_c, heard.current_a, self._engaged)

    def _hold(self) -> None:
        """Begin a stretch of constant outputs. The cells must be up to date."""
        (engaged, closed, _), current_a = self._outputs(), self._drawn_a()
        if (current_a, closed) != (self._current_a, self._held_closed) or engaged is not self._engaged:
            self._engaged, self._held_closed, self._current_a, self._latest = engaged, closed, current_a, None
        if self._latest is None:
            self._reading = None
        self._held, self._held_since_us = self._latest, self.agenda.now_us
        self._look_us = self._looked = None

    def _operating(self) -> Operation:
        return self._cells.operation(self._engaged, self._held_closed, self._current_a)

    def _now(self) -> Operation:
        return self._latest or self.operation

    def _due_look_us(self) -> float:
        if self._look_us is None:
            self._look_us = self._held_since_us + self._looks.first_us(self.operation)
        return self._look_us

    def _look(self) -> None:
        (then_us, before), now_us = self._looked or (self._held_since_us, self.operation), self.agenda.now_us
        self._live()
        if self._outputs()[2].power_w and (current_a := self._drawn_a()) != self._current_a:
            self._catch_up()
            self._current_a = current_a
            self._latest, self._reading = self._operating(), None
            for watcher in self.watchers:
                watcher()
        self._looked = now_us, self._now()
        self._look_us = now_us + self._looks.next_us(before, self._now(), (now_us - then_us) / 1e6)

    def _catch_up(self) -> None:
        """Bring the cells up to the present, and the estimator."""
        now_us, since_us = self.agenda.now_us, self._estimated_us
        if now_us != since_us:
            self._live()
            self._estimated_us = now_us
            self._estimate((now_us - since_us) / 1e6)

    def _live(self) -> None:
        """Let the cells live through the time that has passed, and judge it."""
        now_us, since_us = self.agenda.now_us, self._cells_us
        if now_us == since_us:
            return
        held, before, dt_s = self.operation, self._cells.state, (now_us - since_us) / 1e6
        self._cells.advance(self._engaged, self._current_a, dt_s)
        self._cells_us, self._reading = now_us, None
        self._latest = self._operating()
        self._lived(self._latest, dt_s)
        held_us, transient_us = now_us - self._held_since_us, self._looks.transient_us
        if held_us > self._longest[0]:
            self._longest = (held_us, held)
        if held_us >= transient_us:
            self._judge(before if since_us - self._held_since_us < transient_us else None, dt_s)

    def _judge(self, start: CellStates | None, dt_s: float) -> None:
        """Judge the present moment, and once for each stretch its `start`."""
        violations = self._broken(self._limits, start)
        for violation in violations:
            self.note(violation)
        if violations and self._margins:
            watch, tell = self._margins
            for violation in dict.fromkeys(self._broken(watch, start)):
                tell(violation, self.elapsed_s - dt_s, self.elapsed_s)

    def _broken(self, watch: LimitWatch, start: CellStates | None) -> list[Violation]:
        begun = watch.begun(start, self.operation) if start else []
        return begun + watch.lasted(self._cells.state, self._now(), self._cells.warmest_air_c)
