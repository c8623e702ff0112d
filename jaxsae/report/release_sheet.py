"""The workbook's sheet that is ready to publish: titles, figures, marks, and their meaning."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..files.text_numbers import as_text
from ..files.writing import put
from .contents import UNNAMED, Contents
from .glossary import method_in_words
from .rounding import Rounding
from .tables import long_table, spread_out

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_CAUTION, _WITHHELD, _NONE = "*", "x", ".."
_HEADINGS = {"estimate": "Estimate", "mark": "", "lower": "Lower", "upper": "Upper"}
_HEADINGS |= {"change": "Change", "change_sd": "Its standard error"}
_HEADER_ROW = 5


def source_line(contents: Contents) -> str:
    if contents.release.source:
        return f"Source: {contents.release.source}"
    files = [
        str(contents.settings[k])
        for k in ("sample", "areas", "population")
        if k in contents.settings
    ]
    origin = f" from {' and '.join(files)}" if files else ""
    return f"Source: estimates{origin}, by the method {contents.parts[0].result.method}."


def _footnotes(contents: Contents) -> list[str]:
    return [
        f"{_CAUTION} Use with caution. The figure is imprecise, or there is a doubt about it.",
        f"{_WITHHELD} Withheld, since it is too imprecise to publish.",
        f"{_NONE} Not available.",
        str(contents.quality),
        method_in_words(contents.parts[0].result.method),
        source_line(contents),
    ]


def _marked(contents: Contents) -> pd.DataFrame:
    """The long table with no withheld figure, whether or not the other sheets leave those blank."""
    stricter = contents if contents.release.blank else contents.leaving_blank("withhold")
    table = long_table(stricter)
    has_figure = pd.concat(
        [
            part.graded.estimate.notna().set_axis([k] * len(part.graded))
            for k, part in enumerate(contents.parts)
        ]
    ).loc[table.index.unique()]
    mark = np.where(table.quality == "caution", _CAUTION, "")
    mark = np.where(table.estimate.isna(), np.where(has_figure, _WITHHELD, _NONE), mark)
    return table.assign(mark=mark)


def _place_headings(contents: Contents, places: pd.DataFrame) -> dict[str, str]:
    """A key's own columns are in its label already, unless they break the areas down."""
    named = {
        "level": "Level",
        "area_name": "Area",
        "area": "Code" if "area_name" in places else "Area",
    }
    others = [*contents.release.breakdown, "time"]
    named |= {
        name: contents.release.label.get(name, name[:1].upper() + name[1:]) for name in others
    }
    return {name: heading for name, heading in named.items() if name in places}


def _by_place(places: pd.DataFrame) -> np.ndarray:
    """An order in which each place's own row follows those of its breakdown."""
    return np.argsort(places.groupby(["level", "area"], sort=False).ngroup(), kind="stable")


def write_release(page: "Worksheet", contents: Contents, title: str) -> None:
    from openpyxl.styles import Alignment, Border, Font, Side

    places, blocks = spread_out(contents, _marked(contents), [])
    headings = _place_headings(contents, places)
    if "level" in places:
        order = _by_place(places)
        places = places.iloc[order].assign(level=lambda rows: rows.level.map(contents.level_words))
        blocks = {title: block.iloc[order] for title, block in blocks.items()}
    put(page, 1, 1, title).font = Font(bold=True, size=14)
    put(
        page,
        2,
        1,
        f"Estimates, with the lower and upper ends of their {contents.level:.0%} intervals.",
    )
    first, last = _HEADER_ROW + 1, _HEADER_ROW + len(places)
    for column, (name, heading) in enumerate(headings.items(), 1):
        texts = [heading, *map(as_text, places[name])]
        for row, text in enumerate(texts, _HEADER_ROW):
            put(page, row, column, text)
        letter = page.cell(1, column).column_letter
        page.column_dimensions[letter].width = min(max(map(len, texts)) + 2, 45)

    column = len(headings) + 1
    for title_of_block, block in blocks.items():
        parts = block.part.fillna(block.part.min()).astype(int)
        formats = parts.map({k: Rounding.of(contents.parts[k]).in_excel for k in set(parts)})
        words = title_of_block or contents.words(contents.parts[0].quantity)
        if contents.comparison is None:
            words = contents.words(contents.parts[parts.min()].quantity)
        names = [
            name
            for name in _HEADINGS
            if name in block and (name[:6] != "change" or block[name].notna().any())
        ]
        top = put(page, _HEADER_ROW - 1, column, None if words == UNNAMED else words)
        top.alignment = Alignment(horizontal="center", wrap_text=True)
        page.merge_cells(None, top.row, column, top.row, column + len(names) - 1)
        for name in names:
            put(page, _HEADER_ROW, column, _HEADINGS[name]).alignment = Alignment(
                horizontal="right"
            )
            values = block[name].fillna(_NONE) if name == "mark" else block[name]
            for row, (value, form) in enumerate(zip(values, formats, strict=True), first):
                put(page, row, column, value).number_format = form
            letter = page.cell(1, column).column_letter
            page.column_dimensions[letter].width = (
                3 if name == "mark" else max(12, len(_HEADINGS[name]) + 2)
            )
            column += 1

    for cells in page.iter_rows(_HEADER_ROW - 1, _HEADER_ROW):
        for cell in cells:
            cell.font = Font(bold=True)
    for cell in (*page[_HEADER_ROW], *page[last]):
        cell.border = Border(bottom=Side(style="thin"))
    for row, text in enumerate(filter(None, _footnotes(contents)), last + 2):
        put(page, row, 1, text).font = Font(size=9)
    page.row_dimensions[_HEADER_ROW - 1].height = 32
    page.freeze_panes = page.cell(first, len(headings) + 1)
    page.sheet_view.showGridLines = False
    page.print_title_rows = f"{_HEADER_ROW - 1}:{_HEADER_ROW}"
