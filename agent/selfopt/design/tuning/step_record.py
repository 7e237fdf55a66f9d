"""A recorded step test on an even grid: the inputs' moves, and c for any combination."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.ndimage import median_filter

from selfopt.core.design import Combination, Design
from selfopt.core.kernel import Array
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.history.analyse.resampling import natural_period, resample
from selfopt.history.analyse.summary import estimate_noise
from selfopt.history.naming import find_columns
from selfopt.history.record import History, Mask
from selfopt.history.spacing import longest_usual_step

LEAST_SAMPLES = 30
# A longer record is averaged down to this, which bounds the time that the fit takes.
_MOST_SAMPLES = 10_000
# In standard deviations of the noise.
_SPIKE = _LEAST_STEP = 6.0


class Unclear(BadInput):
    """The record cannot show how a combination responds."""


def variables(design: Design) -> list[str]:
    combinations = (design, *design.fallbacks)
    names = [name for own in combinations for name in (*own.inputs, *own.measurements)]
    return list(dict.fromkeys([*names, *(row.name for row in design.constraints)]))


class StepRecord:
    """`u` is samples × inputs, as the change from the start. Each row holds until the next."""

    def __init__(self, history: History, design: Design, mapped: Mapping[str, str]) -> None:
        self._history, self.inputs = history, design.inputs
        self._columns = find_columns(history, variables(design), mapped)
        self.warnings: list[str] = []
        self._require([*design.inputs, *design.measurements])
        spacing = natural_period(history, [self._columns[n] for n in design.measurements]) or 1.0
        used = history.select({tag: tag for tag in self._columns.values()})
        self._even = resample(used, spacing, method="stored")
        self._block = math.ceil(len(self._even.times) / _MOST_SAMPLES)
        self.period = spacing * self._block
        u = np.column_stack([self._moves(name) for name in design.inputs])
        self._doubtful = self._after_hidden_moves(u)
        self.u = self._averaged(u)
        self.sizes: Array = np.ptp(u, axis=0)
        self._check_apart()

    def c(self, combination: Combination) -> Array:
        """Samples × loops, less the setpoint. NaN where a measurement is missing or spikes."""
        self._require(combination.measurements)
        y = self._even.columns([self._columns[name] for name in combination.measurements])
        y = np.column_stack([_without_spikes(column) for column in y.T])
        y[self._doubtful] = np.nan
        formula = combination.formula
        c = self._averaged(formula(y, formula.nominal_prices))
        if (count := int(np.isfinite(c[:, 0]).sum())) < LEAST_SAMPLES:
            raise Unclear(
                f"only {count} usable samples have all of {', '.join(combination.measurements)}, "
                f"and a fit needs {LEAST_SAMPLES}. Export a longer record, with fewer gaps"
            )
        return c

    def _require(self, names: list[str]) -> None:
        for name in names:
            if name not in self._columns:
                raise Unclear(
                    f"there is no column for {name} ({suggestion(name, self._history.tags)}). "
                    f"Name it with --column {name}=TAG"
                )
            if not len(self._samples(name)[0]):
                raise Unclear(f"the column {self._columns[name]!r} holds no number")

    def _samples(self, name: str) -> tuple[Array, Array]:
        return self._history.good_samples(self._columns[name])

    def compressed(self, combination: Combination) -> list[str]:
        return [n for n in combination.measurements if self._columns[n] in self._history.storage]

    def blur(self, combination: Combination) -> Array:
        """About how far compression may leave each c from its true value."""
        storage = [self._history.storage.get(self._columns[n]) for n in combination.measurements]
        deviations = [own.deviation if own else 0.0 for own in storage]
        return np.asarray(np.linalg.norm(np.multiply(combination.H, deviations), axis=1))

    def _moves(self, name: str) -> Array:
        """Held across any gap, as historians store a setpoint only when it changes."""
        t, values = self._samples(name)
        noise = 0.0
        if np.count_nonzero(np.diff(values)) > max(len(self._even.times), LEAST_SAMPLES) / 2:
            noise = estimate_noise(t, values) or 0.0
            self.warnings.append(
                f"{name} changes in most samples. The fit is right only if this is its setpoint, "
                "and no agent or other controller was moving it in answer to the plant."
            )
        if np.ptp(median_filter(values, 5) if noise else values) <= _LEAST_STEP * noise:
            raise Unclear(f"{name} is never stepped. Record a test that steps each input in turn")
        latest = np.searchsorted(t, self._even.seconds + 1e-6, side="right") - 1
        held, even = values[np.maximum(latest, 0)], self._even.column(self._columns[name])
        if self._columns[name] in self._history.storage:  # its points may be joined by lines
            held = np.where(np.isnan(even), held, even)
        return np.asarray(held - values[0])

    def _after_hidden_moves(self, u: Array) -> Mask:
        """A move made in a gap has no known time, and its answer would show too short a delay."""
        history, seconds = self._history, self._even.seconds
        stepped = (np.abs(np.diff(u, axis=0)) > 0.2 * np.ptp(u, axis=0)).any(axis=1)
        steps = np.append(seconds[1:][stepped], np.inf)
        doubtful = np.zeros(len(seconds), dtype=bool)
        for name in self.inputs:
            t, values = self._samples(name)
            for moved in t[1:][np.abs(np.diff(values)) > 0.2 * np.ptp(values)]:
                if (before := self._last_known(name, moved)) is not None:
                    following = steps[np.searchsorted(steps, moved + self.period)]
                    doubtful |= (seconds > before) & (seconds < following)
                    when = history.time_at(int(np.searchsorted(history.seconds, moved)))
                    self.warnings.append(
                        f"{name} moved during a gap that ends at {when}, so that step is left out."
                    )
        return doubtful

    def _last_known(self, name: str, moved: float) -> float | None:
        """The start of the gap that ends with this move, if there is one."""
        history, tag = self._history, self._columns[name]
        if tag in history.storage:
            starts, ends = history.storage[tag].outages.T
            ending = (starts < moved - 3 * self.period) & (ends >= moved - 3 * self.period)
            return float(starts[ending][0]) if ending.any() else None
        # A tag without bad samples is known for as long as the record has rows.
        known = self._samples(name)[0] if history.status_words.get(tag) else history.seconds
        before = float(known[np.searchsorted(known, moved) - 1])
        spaced = self._samples(name)[0] if history.storage else history.seconds
        usual = max(2 * longest_usual_step(spaced), 3 * self.period)
        return before if moved - before > usual else None

    def _averaged(self, values: Array) -> Array:
        whole = len(values) // self._block * self._block
        blocks = values[:whole].reshape(-1, self._block, values.shape[1])
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(blocks, axis=1) / np.isfinite(blocks).sum(axis=1))

    def _check_apart(self) -> None:
        moves = (self.u - self.u.mean(axis=0)) / self.sizes
        _, sigma, directions = np.linalg.svd(moves, full_matrices=False)
        if len(moves) >= LEAST_SAMPLES and sigma[-1] < 0.02 * sigma[0] and len(sigma) > 1:
            names = np.array(self.inputs)[np.abs(directions[-1]) > 0.2].tolist()
            if len(names) > 1:
                raise Unclear(
                    f"{' and '.join(names)} always move together, so their effects cannot be told "
                    "apart. Step one input at a time"
                )


def _without_spikes(y: Array) -> Array:
    good = np.flatnonzero(np.isfinite(y))
    noise = estimate_noise(good.astype(float), y[good]) or 0.0
    # A running median follows a step exactly. The range's share spares the peaks of clean data.
    level = median_filter(y[good], 7, mode="mirror")
    limit = max(_SPIKE * noise, 0.1 * float(np.ptp(level))) if len(good) else 0.0
    cleaned = y.copy()
    cleaned[good[np.abs(y[good] - level) > limit]] = np.nan
    return cleaned
