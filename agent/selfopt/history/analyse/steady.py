"""Steady periods, and the operating scenarios that they form (step 1 of Ye et al., 2017)."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

from selfopt.errors import BadInput
from selfopt.history.analyse.resampling import natural_period, resample
from selfopt.history.analyse.summary import estimate_noise
from selfopt.history.analyse.trend import Trend
from selfopt.history.record import Floats, History, Mask
from selfopt.history.spacing import longest_usual_step

DEFAULT_WINDOW_SAMPLES = 30
MIN_WINDOW_SAMPLES = 6
NOISE_BAND = 3.0  # the default tolerance, in standard deviations of the noise
SPAN_BAND = 0.01  # and at least this share of the range that the tag covers
WANDER_BAND = 0.1  # the most of that range that is put down to compression
MAX_PERIODS = 5000  # grouping holds the distance between every pair


@dataclass(frozen=True)
class SteadyPeriod:
    r"""A spell in which the plant stood still. `steady_periods` finds them.

    Attributes
    ----------
    start, end : float
        On the scale of `History.seconds`. The period does not include `end`.
    seconds : float
        Its length.
    means : dict
        The mean of every tag of the history, or NaN if it has no good sample in the period.
    tolerances : dict
        Those of the tags that were tested.

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt.history import ReadOptions, read_history, steady_periods
    >>> _ = Path("feed.csv").write_text("Feed\n" + "40\n" * 120 + "50\n" * 60 + "40\n" * 120)
    >>> history = read_history("feed.csv", ReadOptions(period="1min"))
    >>> first = steady_periods(history)[0]
    >>> round(first.seconds / 3600), first.means
    (2, {'Feed': 40.0})
    """

    start: float
    end: float
    means: dict[str, float]
    tolerances: dict[str, float]

    @property
    def seconds(self) -> float:
        return self.end - self.start


@dataclass(frozen=True)
class RecordedScenario:
    r"""Steady periods at one operating point. `group_scenarios` finds them.

    `selfopt.history.Scenario` is another name for this class.

    Attributes
    ----------
    probability : float
        Their share of the steady time.
    seconds : float
        Their total length.
    means : dict
        The mean of each tag over them.
    periods : tuple of SteadyPeriod
        The periods themselves.

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt.history import ReadOptions, group_scenarios, read_history, steady_periods
    >>> _ = Path("feed.csv").write_text("Feed\n" + "40\n" * 120 + "50\n" * 60 + "40\n" * 120)
    >>> history = read_history("feed.csv", ReadOptions(period="1min"))
    >>> usual = group_scenarios(steady_periods(history))[0]
    >>> round(usual.probability, 1), len(usual.periods)
    (0.8, 2)
    """

    probability: float
    seconds: float
    means: dict[str, float]
    periods: tuple[SteadyPeriod, ...]


Scenario = RecordedScenario  # the released name, which a study's scenarios also have


class Averages:
    """Each tag's mean over a spell: of its samples or, if it is compressed, weighted by time."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._trends = {tag: Trend(history, tag) for tag in history.storage}

    def between(self, start: float, end: float, step: float) -> dict[str, float]:
        history = self._history
        # Half a step early, so that rounding cannot let in the first sample of what follows.
        rows = slice(*np.searchsorted(history.seconds, [start - step / 2, end - step / 2]))
        means = _weighted_means(history.values[rows], np.ones(rows.stop - rows.start))
        weighted = {tag: trend.mean(start, end - step) for tag, trend in self._trends.items()}
        return dict(zip(history.tags, means, strict=True)) | weighted


def steady_periods(
    history: History,
    tags: Sequence[str] | None = None,
    window: float | None = None,
    tolerances: Mapping[str, float] | None = None,
) -> list[SteadyPeriod]:
    r"""The periods of at least `window` seconds in which all of `tags` stand still.

    A tag stands still while its level (a running median over a third of the window) stays in a
    band as wide as its tolerance.

    Parameters
    ----------
    history : History
        From `read_history`.
    tags : list of str, optional
        The tags to test; by default, all.
    window : float, optional
        In seconds. It defaults to 30 samples; the plant's settling time is a better choice.
    tolerances : dict, optional
        By tag. Each defaults to the larger of three times the tag's noise and 1 % of its range.

    Returns
    -------
    list of SteadyPeriod

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt.history import ReadOptions, read_history, steady_periods
    >>> _ = Path("feed.csv").write_text("Feed\n" + "40\n" * 120 + "50\n" * 60 + "40\n" * 120)
    >>> history = read_history("feed.csv", ReadOptions(period="1min"))
    >>> [period.means for period in steady_periods(history, ["Feed"], window=1800)]
    [{'Feed': 40.0}, {'Feed': 50.0}, {'Feed': 40.0}]
    """
    tags = list(history.tags if tags is None else tags)
    history.columns([*tags, *(tolerances or {})])
    if not tags or any(not value > 0 for value in (tolerances or {}).values()):
        raise BadInput("finding steady periods needs at least one tag, and tolerances above zero")
    counts = {tag: len(history.good_samples(tag)[0]) for tag in tags}
    if len(history.times) < 2 or any(counts[tag] < 3 for tag in counts.keys() - history.storage):
        return []
    step = natural_period(history, tags)
    if window is not None and all(tag in history.storage for tag in tags):
        step = max(min(step, window / DEFAULT_WINDOW_SAMPLES), np.ptp(history.seconds) / 2e6)
    width = DEFAULT_WINDOW_SAMPLES if window is None else round(window / step)
    if width < MIN_WINDOW_SAMPLES:
        raise BadInput(
            f"{history.source}: a steady window must hold at least {MIN_WINDOW_SAMPLES} samples. "
            f"Make it {MIN_WINDOW_SAMPLES * step:g} s or longer."
        )
    bands = {tag: (tolerances or {}).get(tag) or default_tolerance(history, tag) for tag in tags}
    levels = np.column_stack([_level(history, tag, step, width) / bands[tag] for tag in tags])
    periods, averages = [], Averages(history)
    for first, stop in _still_spans(levels, width):
        start, end = (float(history.seconds[0] + row * step) for row in (first, stop))
        periods.append(SteadyPeriod(start, end, averages.between(start, end, step), bands))
    return periods


def group_scenarios(
    periods: Sequence[SteadyPeriod],
    tags: Sequence[str] | None = None,
    tolerances: Mapping[str, float] | None = None,
    max_scenarios: int | None = None,
) -> list[RecordedScenario]:
    r"""Group periods whose means of `tags` all agree within tolerance; the likeliest comes first.

    Each two periods of a group agree, so a slow drift cannot chain distant points together.

    Parameters
    ----------
    periods : list of SteadyPeriod
        From `steady_periods`.
    tags : list of str, optional
        The tags to compare; by default, those that found the periods.
    tolerances : dict, optional
        By tag; by default, those that found the periods.
    max_scenarios : int, optional
        The nearest groups are merged further until there are no more than this.

    Returns
    -------
    list of RecordedScenario

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt.history import ReadOptions, group_scenarios, read_history, steady_periods
    >>> _ = Path("feed.csv").write_text("Feed\n" + "40\n" * 120 + "50\n" * 60 + "40\n" * 120)
    >>> history = read_history("feed.csv", ReadOptions(period="1min"))
    >>> [scenario.means for scenario in group_scenarios(steady_periods(history))]
    [{'Feed': 40.0}, {'Feed': 50.0}]
    """
    if not periods:
        return []
    if len(periods) > MAX_PERIODS:
        raise BadInput(
            f"{len(periods):,} steady periods are too many to group; the limit is "
            f"{MAX_PERIODS:,}. Use a longer window or wider tolerances."
        )
    bands = periods[0].tolerances | dict(tolerances or {})
    tags = list(bands if tags is None else tags)
    for tag in tags:
        known = all(np.isfinite(period.means.get(tag, np.nan)) for period in periods)
        if not known or not bands.get(tag, 0) > 0:
            raise BadInput(f"grouping by {tag!r} needs its tolerance and its mean in every period")
    labels = np.ones(len(periods), dtype=int)
    if len(periods) > 1 and tags:
        points = [[period.means[tag] / bands[tag] for tag in tags] for period in periods]
        tree = linkage(points, "complete", metric="chebyshev")
        labels = fcluster(tree, 1.0, "distance")
        if max_scenarios is not None and labels.max() > max_scenarios:
            labels = fcluster(tree, max_scenarios, "maxclust")
    total = sum(period.seconds for period in periods)
    groups = [list(itertools.compress(periods, labels == label)) for label in np.unique(labels)]
    scenarios = [_scenario(group, total) for group in groups]
    return sorted(scenarios, key=lambda scenario: (-scenario.seconds, scenario.periods[0].start))


def _scenario(periods: list[SteadyPeriod], total: float) -> RecordedScenario:
    seconds = np.array([period.seconds for period in periods])
    means = _weighted_means(np.array([list(period.means.values()) for period in periods]), seconds)
    named = dict(zip(periods[0].means, means, strict=True))
    return RecordedScenario(
        float(seconds.sum() / total), float(seconds.sum()), named, tuple(periods)
    )


def _weighted_means(values: Floats, weights: Floats) -> list[float]:
    good = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return [float(mean) for mean in weights @ np.where(good, values, 0.0) / (weights @ good)]


def default_tolerance(history: History, tag: str) -> float:
    t, y = history.good_samples(tag)
    low, high = np.quantile(y, [0.01, 0.99])
    rounding = 1e-9 * max(abs(low), abs(high)) or 1e-9
    scatter = NOISE_BAND * (estimate_noise(t, y) or 0)
    if storage := history.storage.get(tag):
        # Where points are few, their scatter is the plant's movement and not noise.
        dense = len(t) > 30 and np.median(np.diff(t)) <= 10 * natural_period(history, [tag])
        wander = max(2 * storage.deviation, scatter * (storage.deviation > 0))
        scatter = wander if dense else min(wander, WANDER_BAND * (high - low))
    return float(max(scatter, SPAN_BAND * (high - low), rounding))


def _level(history: History, tag: str, step: float, width: int) -> Floats:
    """The tag's running median on an even grid, NaN in its longer gaps."""
    bridged = max(longest_usual_step(history.good_samples(tag)[0]), width * step / 6)
    alone = history.select({tag: tag})
    level = resample(alone, step, None if alone.storage else bridged, "stored").values[:, 0]
    good = ~np.isnan(level)
    if good.any():
        # A median ignores spikes and, unlike a mean, leaves a step where it happened.
        level[good] = median_filter(level[good], min(width // 3, good.sum()) | 1, mode="mirror")
    return level


def _still_spans(levels: Floats, width: int) -> list[tuple[int, int]]:
    """Spans of at least `width` rows in which no column moves by more than 1 in any window."""
    if len(levels) < width:
        return []
    gap = np.isnan(levels)
    high = maximum_filter1d(np.where(gap, np.inf, levels), width, axis=0)
    low = minimum_filter1d(np.where(gap, -np.inf, levels), width, axis=0)
    still = (high - low <= 1).all(axis=1)[width // 2 :][: len(levels) - width + 1]
    spans: list[tuple[int, int]] = []
    for first, stop in _true_runs(still):
        end = stop - 1 + width
        if spans and first < spans[-1][1]:
            # Two runs of windows share rows: noise or a change of about one tolerance parted them.
            earlier = spans.pop()
            before, after = levels[earlier[0] : first], levels[earlier[1] : end]
            if np.abs(before.mean(axis=0) - after.mean(axis=0)).max() <= 0.5:
                first = earlier[0]
            else:
                first = (first + earlier[1]) // 2
                spans.append((earlier[0], first))
        spans.append((first, end))
    pieces = [piece for span in spans for piece in _split_drift(levels, *span, width)]
    return [(first, end) for first, end in pieces if end - first >= width]


def _split_drift(levels: Floats, first: int, end: int, width: int) -> list[tuple[int, int]]:
    """Cut a span wherever a drift, too slow for any one window to show, adds up to a tolerance."""
    cuts = [first]
    low = high = levels[first : first + width].mean(axis=0)
    for row in range(first + width, end - width + 1, width):
        mean = levels[row : row + width].mean(axis=0)
        low, high = np.minimum(low, mean), np.maximum(high, mean)
        if (high - low).max() > 1:
            cuts.append(row)
            low = high = mean
    return list(itertools.pairwise([*cuts, end]))


def _true_runs(mask: Mask) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
