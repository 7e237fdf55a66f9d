from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from selfopt.cli.output import JsonFlag, print_json


class Table(StrEnum):
    CYCLES = "cycles"
    WRITES = "writes"
    EVENTS = "events"


def export(
    journal: Annotated[Path, typer.Argument(help="The journal. Its agent may be running.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    table: Annotated[Table, typer.Option(help="What each row is.")] = Table.CYCLES,
    as_json: JsonFlag = False,
) -> None:
    """Export a journal to CSV, in which text stays text in a spreadsheet."""
    from selfopt.errors import BadInput
    from selfopt.history.export import write_csv
    from selfopt.journal.export import TABLES
    from selfopt.journal.reader import read_journal
    from selfopt.journal.schema import is_part_of_a_database

    if is_part_of_a_database(out):
        raise BadInput(f"--out: {out} is a journal, or part of one. Name a CSV file.")
    with read_journal(journal) as reader:
        count = write_csv(out, *TABLES[table](reader))
    if as_json:
        print_json({"file": str(out), "rows": count})
    else:
        print(f"Wrote {count} {table} to {out}")


def register(app: typer.Typer) -> None:
    app.command()(export)
