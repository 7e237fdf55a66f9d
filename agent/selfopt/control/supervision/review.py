"""What supervision concludes in one cycle."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from selfopt.control.law import Event
from selfopt.core.notices import Notice


class Kind(NamedTuple):
    alarm: bool
    remedy: str
    ended: str
    # Whether the agent stops optimising.
    stops: bool = False


_CHECK_TAG = "Compare the tag with the field, and check its node and unit in the agent file."
# Every finding, by its code.
KINDS = {
    "out_of_envelope": Kind(True, _CHECK_TAG, ""),
    "frozen": Kind(True, "Check the instrument and its link to the DCS.", ""),
    "drift": Kind(True, "Have the sensor calibrated, and check its node and unit.", ""),
    "outside_design": Kind(
        True,
        "Check the units and nodes. If the plant does run here, widen the study and design again.",
        "the plant is within the design's range again",
        stops=True,
    ),
    "not_following": Kind(
        True,
        "Check that the loop follows its setpoint, and the setpoint's node, unit and sign.",
        "the readings follow the setpoints again",
        stops=True,
    ),
    "unanswered": Kind(
        True,
        "Check the loop, its sensors and the design's signs, then switch enable off and on.",
        "the failed test of a response is forgotten",
        stops=True,
    ),
    "mismatch": Kind(
        True,
        "Look for a change in the plant. If it lasts, add it to the study and design again.",
        "the plant matches the model again",
    ),
    "costly_mismatch": Kind(
        True,
        "Check the sensors of c, and what they share. If the plant has changed, design again.",
        "the errors in the readings of c are small again",
        stops=True,
    ),
    "unsupervised": Kind(False, "Run selfopt design again to get them.", "supervision is on"),
    "spare": Kind(False, _CHECK_TAG, "the spare sensors are plausible again"),
    "probing": Kind(
        False, "It goes on by itself if c answers.", "the test of the response is over"
    ),
    "caution": Kind(False, "It speeds up again by itself.", "the plant is calm again: full speed"),
}


class Review(NamedTuple):
    # Measurements that the law must do without, and why.
    distrusted: Mapping[str, Notice] = {}
    # Why the law must not optimise at all.
    hold: Notice | None = None
    # The standing findings that are about no one measurement. The hold is among them.
    findings: tuple[Notice, ...] = ()
    pace: float = 1.0
    # Where the setpoints must be for a test of their response.
    goal: Mapping[str, float] = {}
    # The largest disagreement between the readings and the model, in standard deviations.
    disagreement: float | None = None

    @property
    def alarm(self) -> bool:
        return any(KINDS[finding.code].alarm for finding in self.findings)


def finding_events(last: Review, now: Review) -> Iterator[Event]:
    for finding in now.findings:
        if finding not in last.findings:
            kind = KINDS[finding.code]
            yield Event("supervision", finding.reworded(f"{finding}. {kind.remedy}"), kind.alarm)
    for finding in last.findings:
        if all(finding.code != other.code for other in now.findings):
            yield Event("supervision", KINDS[finding.code].ended)
