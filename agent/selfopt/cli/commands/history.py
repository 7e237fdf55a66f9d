"""`selfopt history`: what a plant data file holds."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from selfopt.cli.history_options import with_read_options
from selfopt.cli.output import JsonFlag, notice, print_json, print_table
from selfopt.errors import BadInput

if TYPE_CHECKING:
    from selfopt.history import History, ReadOptions, TagSummary


def register(app: typer.Typer) -> None:
    app.command()(with_read_options(history))


def history(
    file: Annotated[
        Path,
        typer.Argument(help="CSV or other text, xlsx or Parquet; or an agent file (.toml)."),
    ],
    reading: "ReadOptions",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write what was read as a clean CSV.")
    ] = None,
    last: Annotated[
        str | None, typer.Option(metavar="DURATION", help="From a server: how far back to read.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="From a server: where to stop, if not now.")
    ] = None,
    node: Annotated[
        list[str] | None,
        typer.Option(metavar="TAG=ID", help="From a server: read this node, not the agent's."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Summarise plant data: the count, gaps, mean, noise and frozen spells of each tag.

    Given an agent file, and --last or --start, it reads the history that its OPC UA server stores.
    """
    if out is not None and out.exists() and file.exists() and out.samefile(file):
        raise BadInput(f"--out: {out} is the file being read. Choose another name.")
    if file.suffix.lower() == ".toml":
        from selfopt.cli.server_history import fetch_history

        record = fetch_history(file, reading, last, end, node or [])
    elif last or end or node:
        raise BadInput("--last, --end and --node are for a server. Give an agent file (.toml).")
    else:
        from selfopt.history.read.reader import read_history

        record = read_history(file, reading)
    _report(record, out, as_json)


def _report(record: "History", out: Path | None, as_json: bool) -> None:
    from selfopt.history.analyse.summary import summarise

    for text in record.notices:
        notice(f"notice: {text}")
    if out is not None:
        _write(record, out)
    summaries = summarise(record)
    if not as_json:
        _print_summary(record, summaries)
        return
    print_json(
        {
            "start": record.start.isoformat(),
            "end": record.end.isoformat(),
            "rows": len(record.times),
            "period_seconds": record.period,
            "tags": {tag: dataclasses.asdict(summary) for tag, summary in summaries.items()},
        }
    )


def _write(record: "History", out: Path) -> None:
    from selfopt.history.export import write_csv

    rows = ([record.time_at(row), *values.tolist()] for row, values in enumerate(record.values))
    write_csv(out, ["time", *record.tags], rows)


def _print_summary(record: "History", summaries: "dict[str, TagSummary]") -> None:
    from selfopt.files.quantities import format_duration
    from selfopt.history.analyse.summary import BIAS_WARNING

    def spells(count: int, longest: float) -> str:
        return f"{count}, up to {format_duration(longest)}" if count else "0"

    def shown(text: str) -> str:
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)

    spacing = f", usually {format_duration(record.period)} apart" if record.period else ""
    print(f"{record.start} to {record.end}: {len(record.times):,} rows{spacing}")
    extra = ["mean by time", "compressed"] if record.storage else []
    print_table(
        ["tag", "unit", "count", "missing", "mean", "noise", "gaps", "frozen", "held for", *extra],
        [
            [
                *(shown(tag), shown(s.unit or "-"), s.count, s.missing, s.mean),
                "hidden" if s.interpolation else s.noise,
                spells(s.gaps, s.longest_gap_seconds),
                spells(s.frozen_spells, s.longest_frozen_seconds),
                format_duration(s.hold_seconds) if s.hold_seconds else None,
                *([s.time_weighted_mean, s.interpolation] if extra else []),
            ]
            for tag, s in summaries.items()
        ],
    )
    for tag, summary in summaries.items():
        if common := list(summary.status_words.items())[:5]:
            print(shown(f"{tag} missing: " + ", ".join(f"{word} × {n}" for word, n in common)))
    print(BIAS_WARNING)
