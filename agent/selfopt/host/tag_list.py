"""An agent file's measurements and setpoints, from a CSV or xlsx list with a row for each."""

import csv
import io
import re
import tomllib
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from selfopt.control.settings import MeasurementSettings, SetpointSettings
from selfopt.errors import BadInput
from selfopt.files.schema import MAX_FAULTS_SHOWN, Section, parse_toml, suggestion, validate
from selfopt.files.text import read_text
from selfopt.host.plant_settings import check_node_id

_KINDS: dict[str, type[Section]] = {
    "measurement": MeasurementSettings,
    "setpoint": SetpointSettings,
}
_INTERVALS = ("range", "limits")
_FOR_PEOPLE = ("description", "unit", "comment", "remarks", "notes")
_REQUIRED = ("kind", "name", "node")
_COLUMNS = (
    *_REQUIRED,
    *(f"{key}_{end}" for key in _INTERVALS for end in ("low", "high")),
    *(key for schema in _KINDS.values() for key in schema.model_fields if key != "node"),
    *_FOR_PEOPLE,
)
MAX_ROWS, MAX_UNPACKED_BYTES = 20_000, 50_000_000
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
Cell = str | float | bool


def load_agent_tables(path: Path) -> dict[str, Any]:
    """An agent file's TOML, with the rows of its tag list among its tables."""
    tables = parse_toml(read_text(path), path)
    if (name := tables.get("tag_list")) is None:
        return tables
    if not isinstance(name, str) or not name or "\0" in name:
        raise BadInput(f'{path}: tag_list: should be the name of a file, such as "tags.csv"')
    source, faults = path.parent / name, []
    first_rows: dict[tuple[str, str], int] = {}
    for number, cells in _rows(source):
        try:
            kind, name = str(cells.pop("kind", "")).lower().removesuffix("s"), cells.pop("name", "")
            if kind not in _KINDS:
                raise ValueError(f"kind: {kind!r} is unknown: {suggestion(kind, _KINDS)}")
            if not (name := str(name)):
                raise ValueError("name: is empty; fill it in")
            if (first := first_rows.setdefault((kind, name), number)) != number:
                raise ValueError(f"the {kind} {name!r} is in row {first} too; remove one")
            _add(tables, kind, name, _keys(cells), source)
        except ValueError as error:
            lines = (line.removeprefix(f"{source}: ") for line in str(error).splitlines())
            faults += [f"{source}: row {number}: {line}" for line in lines]
    if len(faults) > MAX_FAULTS_SHOWN:
        faults[MAX_FAULTS_SHOWN:] = [f"and {len(faults) - MAX_FAULTS_SHOWN} more"]
    if faults or not first_rows:
        raise BadInput("\n".join(faults) or f"{source}: has no tags below its header; add some.")
    return tables


def _add(
    tables: dict[str, Any], kind: str, name: str, keys: dict[str, object], source: Path
) -> None:
    """The agent file may give a listed tag further keys."""
    listed = tables.setdefault(f"{kind}s", {})
    own = listed.get(name, {}) if isinstance(listed, dict) else None
    if not isinstance(own, dict):
        raise ValueError(f"{kind}s.{name} in the agent file should be a table of keys and values")
    if both := [key for key in keys if key in own]:
        raise ValueError(f"{both[0]}: the agent file gives it too, in [{kind}s.{name}]; remove one")
    listed[name] = keys | own
    validate(listed[name], _KINDS[kind], source)
    if isinstance(node := keys.get("node"), str):
        try:
            check_node_id(node)
        except ValueError as error:
            raise ValueError(f"node: {error}") from None


def _keys(cells: dict[str, Cell]) -> dict[str, object]:
    keys = {key: _value(key, cell) for key, cell in cells.items() if key not in _FOR_PEOPLE}
    for key in _INTERVALS:
        ends = [keys.pop(f"{key}_{end}", None) for end in ("low", "high")]
        if ends != [None, None]:
            if None in ends or key in keys:
                raise ValueError(f"give both {key}_low and {key}_high, or else {key} alone")
            keys[key] = ends
    return keys


def _value(column: str, cell: Cell) -> object:
    if column == "field":
        return str(cell)
    if not isinstance(cell, str):
        return cell
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    if cell.startswith(("{", "[")):
        try:
            return tomllib.loads(f"cell = {cell}")["cell"]
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{column}: {cell!r} is not a TOML table or list: {error}") from None
    cell = re.sub("^−", "-", cell)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
        raise ValueError(f"{column}: {cell!r} may mean thousands or thousandths; write 1500 or 1.5")
    if not (number := _NUMBER.fullmatch(cell)):
        if column.removesuffix("_low").removesuffix("_high") in _INTERVALS:
            raise ValueError(f"{column}: {cell!r} is not a plain number; write one such as -1200.5")
        return cell
    return int(cell) if number[1].isdigit() and not number[3] else float(cell.replace(",", "."))


def _rows(path: Path) -> Iterator[tuple[int, dict[str, Cell]]]:
    """The filled cells of each row by column, with the number that a spreadsheet shows."""
    if path.suffix.lower() in (".xls", ".ods"):
        raise BadInput(f"{path}: save it as xlsx or CSV.")
    grid = _sheet(path) if path.suffix.lower() in (".xlsx", ".xlsm") else _csv(path)
    if len(grid) > MAX_ROWS:
        raise BadInput(f"{path}: has over {MAX_ROWS} rows; use one agent per plant unit.")
    filled = [
        (number, cells)
        for number, row in enumerate(grid, 1)
        if (
            cells := {
                i: c.strip() if isinstance(c, str) else c
                for i, c in enumerate(row)
                if str(c).strip()
            }
        )
        and not str(cells.get(0)).startswith("#")
    ]
    if not filled:
        raise BadInput(f"{path}: is empty. Its first row should name the columns kind, name, node.")
    # A title may stand above the header.
    is_header = [set(_REQUIRED) <= {str(c).lower() for c in row.values()} for _, row in filled]
    (top, titles), *body = filled[is_header.index(True) if any(is_header) else 0 :]
    columns = {i: re.sub(r"[\s-]+", "_", str(title).lower()) for i, title in titles.items()}
    for column in columns.values():
        if column not in _COLUMNS:
            remedy = suggestion(column, dict.fromkeys(_COLUMNS))
            raise BadInput(f"{path}: row {top}: unknown column {column!r}: {remedy}")
        if list(columns.values()).count(column) > 1:
            raise BadInput(f"{path}: row {top}: the column {column!r} appears twice; remove one.")
    if absent := [column for column in _REQUIRED if column not in columns.values()]:
        raise BadInput(f"{path}: row {top}: there is no column {absent[0]!r}; add it.")
    for number, cells in body:
        if stray := cells.keys() - columns.keys():
            raise BadInput(
                f"{path}: row {number}: column {min(stray) + 1} has a value and no name. "
                "Name it, or put quotes around a cell that holds the separator."
            )
        yield number, {columns[i]: cell for i, cell in cells.items()}


def _csv(path: Path) -> Sequence[Sequence[Cell]]:
    lines = read_text(path).splitlines(keepends=True)
    if lines and re.fullmatch(r"sep=.\n", lines[0]):  # Excel's hint
        lines[0] = "\n"
    headers = (line for line in lines if "node" in line.lower() and not line.startswith("#"))
    separator = max(",;\t|", key=next(headers, "").count)
    reader = csv.reader(
        io.StringIO("".join(lines)), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        grid = list(islice(reader, MAX_ROWS + 1))
    except csv.Error as error:
        raise BadInput(f"{path}: line {reader.line_num}: {error}. Check its quotes.") from error
    cells = [(number, cell.strip()) for number, row in enumerate(grid, 1) for cell in row]
    if any("," in cell and _NUMBER.fullmatch(cell) for _, cell in cells):
        for number, cell in cells:
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", cell):
                raise BadInput(
                    f"{path}: row {number}: beside decimal commas, {cell!r} may mean thousands. "
                    "Write it without the point."
                )
    return grid


def _sheet(path: Path) -> Sequence[Sequence[Cell]]:
    """The first one that is not hidden."""
    from python_calamine import CalamineWorkbook  # only an agent with a workbook pays for it

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise BadInput(f"{path}: is too large for a tag list. Save the list by itself.")
            name = _inspect_first_sheet(archive, path)
        with CalamineWorkbook.from_path(path) as book:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except BadInput:
        raise
    except OSError as error:
        raise BadInput(f"{path}: cannot be read: {error.strerror}. Check the path.") from error
    except Exception as error:  # zipfile, the XML parser and calamine each have their own kinds
        raise BadInput(f"{path}: not a readable xlsx workbook ({error}). Save it again.") from error
    return [[_cell(stored) for stored in row] for row in rows]


def _cell(stored: object) -> Cell:
    if isinstance(stored, float) and stored.is_integer():
        return int(stored)  # a workbook knows no whole numbers, and an index must be one
    return stored if isinstance(stored, str | float | bool) else str(stored)


def _inspect_first_sheet(archive: zipfile.ZipFile, path: Path) -> str:
    """Returns its name. Calamine reads a failed formula as blank, which would drop a limit."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(sheet for sheet in sheets if sheet.get("state", "visible") == "visible")
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(one.attrib["Target"] for one in links if one.get("Id") == link)
    content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    for cell in ElementTree.fromstring(content).iterfind(".//{*}c"):
        column, row = re.findall(r"([A-Z]*)(\d*)", cell.get("r", ""))[0]
        # A formula whose result is an empty text says so by its type.
        has_result = cell.findtext("{*}v") or cell.get("t") == "str"
        if cell.get("t") == "e" or (cell.find("{*}f") is not None and not has_result):
            raise BadInput(
                f"{path}: row {row}: a formula has no result in column {column}. Correct it, or "
                "open the workbook and save it again."
            )
        if len(cell) and (len(column) > 2 or int(row or 0) > MAX_ROWS):
            raise BadInput(f"{path}: cell {column}{row} lies far outside any tag list; clear it.")
    return sheet.attrib["name"]
