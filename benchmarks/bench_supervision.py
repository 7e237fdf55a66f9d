"""Tennessee Eastman with the supervised agent, beside fixed setpoints on the same seeds.

    python -m benchmarks.bench_supervision [upsets] [faults] [healthy]

The seeds start at 100. The thresholds were chosen on seeds 0 to 4.
"""

import statistics
import sys
from pathlib import Path

from benchmarks.measuring import verdict
from selfopt.simulation.stress.campaign import Campaign, Outcome

RUN = Path(__file__).parents[1] / "config/tep/run-soc.toml"
PAIRS = ["IDV1+IDV8", "IDV2+IDV13", "IDV8+IDV13", "IDV4+IDV11", "IDV5+IDV12"]
WITH_PRODUCTION = [f"IDV{n}+Production:{way}" for n in (1, 2, 8, 13) for way in ("up", "down")]
FAULTS = ["*:scale", "*:swap", "*:frozen", "*:bias", "*:drift", "*:reversed-gain"]
FROZEN_ANALYSER = "+".join(f"XMEAS{n}:frozen" for n in range(29, 37))
# $/h, $/h and $.
UPSET_EXCESS, FAULT_EXCESS, SCHEDULE_SAVING = 0.8, 0.5, 420


def play(hours: float, cases: list[str], seeds: int) -> list[Outcome]:
    campaign = Campaign(RUN, hours)
    outcomes = list(
        campaign.judge(campaign.cases(cases), range(100, 100 + seeds), workers=1).outcomes
    )
    for outcome in outcomes:
        excess = [pair.excess_cost for pair in outcome.pairs]
        codes = sorted({alarm.code for pair in outcome.pairs for alarm in pair.agent.alarms})
        print(
            f"{outcome.case.name[:32]:32} {statistics.mean(excess):+6.2f} $/h, at worst "
            f"{max(excess):+6.2f}; added trips {sum(pair.added_trip for pair in outcome.pairs)}; "
            f"alarmed {sum(bool(pair.agent.alarms) for pair in outcome.pairs)} of {seeds} "
            + " ".join(codes),
            flush=True,
        )
    return outcomes


def worst_mean(outcomes: list[Outcome]) -> float:
    return max(statistics.mean(pair.excess_cost for pair in x.pairs) for x in outcomes)


def upsets() -> None:
    wandering = ["IDV8", "IDV13"]
    others = [f"IDV{n}" for n in range(1, 21) if f"IDV{n}" not in wandering]
    outcomes = play(200, wandering, 20) + play(200, [*others, *PAIRS, *WITH_PRODUCTION], 6)
    pairs = [pair for outcome in outcomes for pair in outcome.pairs]
    worst, trips = worst_mean(outcomes), sum(pair.added_trip for pair in pairs)
    print(
        f"{len(pairs)} runs: the worst mean excess is {worst:+.2f} $/h, target {UPSET_EXCESS}; "
        f"{trips} added trips: {verdict(worst <= UPSET_EXCESS and not trips)}"
    )


def faults() -> None:
    outcomes = play(150, [*FAULTS, FROZEN_ANALYSER], 3)
    pairs = [pair for outcome in outcomes for pair in outcome.pairs]
    worst, silent = worst_mean(outcomes), sum(not pair.agent.alarms for pair in pairs)
    print(
        f"{len(pairs)} runs: the worst mean excess is {worst:+.2f} $/h, target {FAULT_EXCESS}; "
        f"{silent} without an alarm: {verdict(worst <= FAULT_EXCESS and not silent)}"
    )


def healthy() -> None:
    (outcome,) = play(150, ["schedule"], 30)
    savings = [-150 * pair.excess_cost for pair in outcome.pairs]
    mean, alarmed = statistics.mean(savings), sum(bool(x.agent.alarms) for x in outcome.pairs)
    print(
        f"the schedule saves {mean:.0f} $ ({min(savings):.0f} to {max(savings):.0f}), target "
        f"{SCHEDULE_SAVING}; {alarmed} alarmed: {verdict(mean >= SCHEDULE_SAVING and not alarmed)}"
    )


def main() -> None:
    parts = {part.__name__: part for part in (healthy, faults, upsets)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
