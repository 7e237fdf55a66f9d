"""The step's first stage: which readings can be believed, and what the guards make of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from selfopt.control.guards import Demand, apply_guards
from selfopt.control.law import Implausible
from selfopt.control.reading import Reading
from selfopt.control.sensors import Sensors, Track, usable
from selfopt.control.settings import StepSettings
from selfopt.control.state import State
from selfopt.control.supervision.review import Review
from selfopt.control.supervision.supervisor import Supervisor, Watch


class Measured(NamedTuple):
    # What the law may use, what is wrong with each of the others, and the numbers in doubt.
    values: Mapping[str, float]
    faults: Mapping[str, str]
    implausible: Mapping[str, Implausible]
    # What the guards may use, the guards that are past their thresholds, and what they ask for.
    guarded: Mapping[str, float]
    guards: frozenset[str]
    demands: Mapping[str, Demand]
    review: Review
    tracks: Mapping[str, Track]
    watch: Watch | None


class Instruments:
    def __init__(
        self, settings: StepSettings, needs: Sequence[str], supervisor: Supervisor | None
    ) -> None:
        self._settings, self._supervisor = settings, supervisor
        watched = {*(guard.measurement for guard in settings.guards.values()), *needs}
        self.sensors = Sensors(settings.measurements, watched)

    def measure(
        self, state: State, readings: Mapping[str, Reading], time: float, elapsed: float
    ) -> Measured:
        values, faults, tracks = self.sensors.screen(state.tracks, readings, time)
        implausible = self.sensors.implausible(readings, faults)
        watch, review, guarded = state.watch, Review(), values
        if supervisor := self._supervisor:
            enabled = usable(readings[self._settings.handshake.enable]) != 0
            watch, review = supervisor.review(
                watch or supervisor.start(), time, elapsed, values, state.outcome, enabled
            )
        if distrusted := review.distrusted:
            implausible = {name: Implausible(values[name]) for name in distrusted} | implausible
            faults = {**faults, **distrusted}
            values = {name: x for name, x in values.items() if name not in distrusted}
            # An upset takes a guard's reading away from the model, just when it is needed.
            drifting = (name for name, why in distrusted.items() if why.code == "drift")
            guarded = values | {name: guarded[name] for name in drifting}
        guards, demands = apply_guards(self._settings, state.guards, guarded, implausible)
        return Measured(
            values, faults, implausible, guarded, guards, demands, review, tracks, watch
        )
