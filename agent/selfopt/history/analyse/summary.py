"""Count, gaps, mean, noise and frozen spells of each tag."""

from dataclasses import dataclass, field, replace

import numpy as np

from selfopt.history.analyse.trend import Trend
from selfopt.history.record import Floats, History, Integers, Interpolation
from selfopt.history.spacing import longest_usual_step, off_line

MIN_FROZEN_SAMPLES = 10
CLIP = 4.0  # standard deviations; clipping there lowers a normal σ by only 0.05 %

BIAS_WARNING = (
    "Noise is the scatter from sample to sample. History cannot reveal a sensor's bias, which is "
    "usually the larger part of its static error, and compression hides noise."
)


@dataclass(frozen=True)
class TagSummary:
    r"""What `summarise` finds for one tag. A figure is None if there are too few samples.

    Attributes
    ----------
    count, missing : int
        The numbers of good and of bad samples.
    mean, minimum, maximum : float
        Of the good samples.
    time_weighted_mean : float
        The mean over time, which differs if the samples are unevenly spaced.
    noise : float
        The standard deviation of the scatter from sample to sample. It does not show bias.
    gaps, longest_gap_seconds : int, float
        The spells without a good sample.
    frozen_spells, longest_frozen_seconds : int, float
        The spells in which the value stood unusually still.
    hold_seconds : float or None
        For a sample-and-hold signal, such as an analyser's, the time between new readings.
    unit : str or None
        As the file gave it.
    status_words : dict
        How often each word stood in place of a good value.
    interpolation : "hold", "linear" or None
        Set for a compressed tag, whose noise and frozen spells cannot be seen.

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt.history import ReadOptions, read_history, summarise
    >>> _ = Path("log.csv").write_text("TI101\n80\n82\nBad\n81")
    >>> summary = summarise(read_history("log.csv", ReadOptions(period="1min")))["TI101"]
    >>> summary.count, summary.missing, summary.maximum
    (3, 1, 82.0)
    """

    count: int
    missing: int
    mean: float | None = None
    noise: float | None = None
    minimum: float | None = None
    maximum: float | None = None
    gaps: int = 0
    longest_gap_seconds: float = 0.0
    frozen_spells: int = 0
    longest_frozen_seconds: float = 0.0
    # Set for a sample-and-hold signal, such as an analyser's: the time between new readings.
    hold_seconds: float | None = None
    unit: str | None = None
    status_words: dict[str, int] = field(default_factory=dict)
    time_weighted_mean: float | None = None
    # Set for a compressed tag, whose noise and frozen spells cannot be seen.
    interpolation: Interpolation | None = None


def summarise(history: History) -> dict[str, TagSummary]:
    r"""The count, gaps, mean, noise and frozen spells of each tag.

    Parameters
    ----------
    history : History
        From `read_history`.

    Returns
    -------
    dict of TagSummary, by tag

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt.history import ReadOptions, read_history, summarise
    >>> _ = Path("log.csv").write_text("TI101\n80\n82\n81")
    >>> summarise(read_history("log.csv", ReadOptions(period="1min")))["TI101"].mean
    81.0
    """
    return {tag: _summarise_tag(history, tag) for tag in history.tags}


def _summarise_tag(history: History, tag: str) -> TagSummary:
    column = history.column(tag)
    good = ~np.isnan(column)
    words = history.status_words.get(tag)
    missing = int((~good).sum()) if words is None else sum(words.values())
    if not good.any():
        return TagSummary(0, missing, unit=history.units.get(tag), status_words=words or {})
    elapsed = (history.times - history.times[0]) / np.timedelta64(1, "s")
    t, y = elapsed[good], column[good]
    starts, lengths = _runs(y)
    frozen = _frozen(lengths)
    frozen_seconds = t[(starts + lengths - 1)[frozen]] - t[starts[frozen]]
    gaps = _gaps(t, elapsed[-1])
    size = float(np.abs(y).max())
    scale = size if size > 1e100 else 1.0  # some systems write 1e308 for "bad"; sums would overflow
    summary = TagSummary(
        count=len(y),
        missing=missing,
        mean=float(np.mean(y / scale)) * scale,
        noise=estimate_noise(t, y),
        minimum=float(y.min()),
        maximum=float(y.max()),
        gaps=len(gaps),
        longest_gap_seconds=float(gaps.max(initial=0.0)),
        frozen_spells=int(frozen.sum()),
        longest_frozen_seconds=float(frozen_seconds.max(initial=0.0)),
        hold_seconds=float(np.median(np.diff(t[starts]))) if _is_held(y, starts, lengths) else None,
        unit=history.units.get(tag),
        status_words=words or {},
        time_weighted_mean=_time_weighted_mean(t, y),
    )
    return _as_compressed(summary, history, tag) if tag in history.storage else summary


def _as_compressed(summary: TagSummary, history: History, tag: str) -> TagSummary:
    trend, (start, end) = Trend(history, tag), history.seconds[[0, -1]]
    gaps, mean = trend.gaps(start, end), trend.mean(start, end)
    return replace(
        summary,
        noise=None,
        gaps=len(gaps),
        longest_gap_seconds=float(gaps.max(initial=0.0)),
        frozen_spells=0,
        longest_frozen_seconds=0.0,
        hold_seconds=None,
        time_weighted_mean=mean if np.isfinite(mean) else summary.mean,
        interpolation=history.storage[tag].interpolation,
    )


def estimate_noise(t: Floats, y: Floats) -> float | None:
    """The standard deviation of the white noise on good samples `y` at increasing times `t`.

    Each sample is compared with the straight line through its neighbours, which cancels drift at
    any spacing (the pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz). Steps and spikes are
    clipped. A held or frozen reading counts once.
    """
    if len(y) < 3:
        return None
    starts, lengths = _runs(y)
    if len(starts) < MIN_FROZEN_SAMPLES and len(starts) * 2 < len(y):
        return 0.0  # a setpoint or a switch
    keep = ~np.repeat(_frozen(lengths) | _is_held(y, starts, lengths), lengths)
    keep[starts] = True
    return _clipped_rms(np.abs(off_line(t[keep], np.clip(y[keep], -1e150, 1e150))))


def _clipped_rms(sizes: Floats) -> float:
    # The median alone would scatter 1.6 times as much, and is zero for a coarsely rounded signal.
    sigma = float(np.median(sizes)) / 0.6745 or float(np.quantile(sizes, 0.9)) / 1.645
    for _ in range(20):
        previous, sigma = sigma, float(np.sqrt(np.mean(sizes[sizes <= CLIP * sigma] ** 2)))
        if abs(sigma - previous) <= 1e-6 * sigma:
            break
    return sigma


def _runs(y: Floats) -> tuple[Integers, Integers]:
    """Where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.r_[True, y[1:] != y[:-1]])
    return starts, np.diff(starts, append=len(y))


def _is_held(y: Floats, starts: Integers, lengths: Integers) -> bool:
    """Whether values repeat because readings are held, and not because they are rounded."""
    if len(starts) < MIN_FROZEN_SAMPLES or np.mean(lengths > 1) < 0.1:
        return False
    if np.mean(lengths == 1) < 0.1:
        return True
    # Rounding repeats a value about as often as it moves it by one least step.
    moves = np.abs(np.diff(y[starts] / 2))
    return bool(np.mean(moves < 1.5 * moves.min()) < 0.25 * np.mean(lengths > 1))


def _frozen(lengths: Integers) -> np.ndarray:
    """Runs that are far longer than this tag's holding or rounding explains."""
    usual = float(np.quantile(lengths, 0.75)) if len(lengths) >= MIN_FROZEN_SAMPLES else 1.0
    return lengths >= max(MIN_FROZEN_SAMPLES, 8 * usual)


def _time_weighted_mean(t: Floats, y: Floats) -> float:
    """Each sample stands for the time to the next, or before a gap for one usual step."""
    if len(t) == 1:
        return float(y[0])
    steps = np.diff(t, append=np.inf)
    steps[steps > longest_usual_step(t)] = np.median(steps[:-1])
    return float(y @ (steps / steps.sum()))


def _gaps(t: Floats, end: float) -> Floats:
    """The lengths of the spells without a good sample, including those at either end."""
    steps = np.diff(t, prepend=0.0, append=end)
    return steps[steps > longest_usual_step(t)]
