"""Excel workbooks, as rows of cells."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple
from xml.etree.ElementTree import iterparse

from ..errors import InputError, listing, optional_module, suggestion

_NEAR_COLUMNS = 256  # beyond these, only the columns that hold something are kept
_ESCAPED = re.compile("_x([0-9A-Fa-f]{4})_")


class Merge(NamedTuple):
    """The first column of a merged range. Places count from 0."""

    column: int
    rows: range


class SheetCells(NamedTuple):
    rows: list[list[object]]
    merges: list[Merge]
    uncalculated: dict[int, list[str]]  # by column, the cells whose formula has no stored value


def _choose_sheet(sheets: dict[str, bool], wanted: str | None, name: str) -> str:
    """``sheets`` says whether each has any cells."""
    filled = [sheet for sheet, has_cells in sheets.items() if has_cells]
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{name} has no sheet {wanted!r}. {suggestion(wanted, sheets)}")
    if wanted is None and len(filled) > 1 and filled != ["estimates", "notes"]:
        raise InputError(
            f"{name} has several sheets: {listing(filled)}. Choose one with --sheet or "
            "--areas-sheet."
        )
    return wanted or (filled or list(sheets))[0]


@dataclass
class _Outline:
    """What openpyxl's streaming reader does not tell of a sheet."""

    columns: set[int] = field(default_factory=set)  # that hold something
    height: int = 0
    merges: list[Merge] = field(default_factory=list)
    uncalculated: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, xml: IO[bytes]) -> "_Outline":
        utils = optional_module("openpyxl.utils", "files")
        found = cls()
        row = 0
        for _, element in iterparse(xml):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                left, top, _, bottom = utils.range_boundaries(element.attrib["ref"])
                found.merges.append(Merge(left - 1, range(top - 1, bottom)))
            elif tag == "row":
                row = int(element.get("r", row + 1))
                column = 0
                for cell in element:
                    named = cell.get("r")
                    column = utils.coordinate_to_tuple(named)[1] if named else column + 1
                    parts = {part.tag.rpartition("}")[2]: part.text for part in cell}
                    if "f" in parts and not parts.get("v") and cell.get("t") != "str":
                        place = f"{utils.get_column_letter(column)}{row}"
                        found.uncalculated.setdefault(column - 1, []).append(place)
                    if parts.get("v") or parts.keys() & {"f", "is"}:
                        found.columns.add(column - 1)
                        found.height = row
                element.clear()
        return found


def _shown(value: object, number_format: str | None) -> object:
    if isinstance(value, str):
        return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value)
    # A code such as 01 may be stored as the number 1, with a format that pads it.
    if type(value) is int and number_format and re.fullmatch("00+", number_format):
        return str(value).zfill(len(number_format))
    return value


def read_workbook(path: Path, sheet: str | None, name: str) -> SheetCells:
    openpyxl = optional_module("openpyxl", "files")
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        outlines = {page.title: _Outline.of(page._get_source()) for page in book.worksheets}
        filled = {title: bool(outline.columns) for title, outline in outlines.items()}
        title = _choose_sheet(filled, sheet, name)
        outline = outlines[title]
        if not outline.columns:
            return SheetCells([], [], {})
        width = max(outline.columns) + 1
        kept = sorted(outline.columns.union(range(min(width, _NEAR_COLUMNS))))
        rows = []
        for row in book[title].iter_rows(1, outline.height, 1, width):
            values = [_shown(row[column].value, row[column].number_format) for column in kept]
            while values and values[-1] is None:
                values.pop()
            rows.append(values)
    place = {column: index for index, column in enumerate(kept)}
    merges = [Merge(place[column], span) for column, span in outline.merges if column in place]
    return SheetCells(rows, merges, {place[c]: cells for c, cells in outline.uncalculated.items()})


def read_old_workbook(path: Path, sheet: str | None, name: str) -> SheetCells:
    xlrd = optional_module("xlrd", "files")
    book = xlrd.open_workbook(path, formatting_info=True, ragged_rows=True)
    filled = {page.name: any(any(page.row_values(i)) for i in range(page.nrows)) for page in book}
    page = book.sheet_by_name(_choose_sheet(filled, sheet, name))
    rows = [
        ["#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value for cell in row]
        for row in page.get_rows()
    ]
    merges = [Merge(left, range(top, bottom)) for top, bottom, left, _ in page.merged_cells]
    return SheetCells(rows, merges, {})


def fill_merged(sheet: SheetCells, first_row: int) -> bool:
    """Repeat each merged cell of the data down the rows that it covers. Return whether any was."""
    changed = False
    for column, span in sheet.merges:
        rows = sheet.rows[span.start : span.stop]
        if span.start < first_row or not rows or column >= len(rows[0]):
            continue
        for row in rows[1:]:
            if any(cell not in (None, "") for cell in row):
                row += [None] * (column + 1 - len(row))
                row[column] = rows[0][column]
                changed = True
    return changed
