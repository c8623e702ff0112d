"""Pieces of HTML. Each escapes the text that it is given."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from ..results.display import readable
from ..results.quality import GRADES
from .glossary import COLUMNS

_GRADE_CHOICES = "".join(f"<option>{grade}</option>" for grade in GRADES)
_CONTROLS = (
    '<div class="controls"><label>Find <input type="search"></label> <label>Quality <select>'
    f'<option value="">all</option>{_GRADE_CHOICES}</select></label> <output></output></div>'
)


def tagged(tag: str, text: object, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{tag}{attribute}>{escape(str(text))}</{tag}>"


def bullets(items: Iterable[str], kind: str) -> str:
    inside = "".join(tagged("li", item) for item in items)
    return inside and f'<ul class="{kind}">{inside}</ul>'


def folded(title: str, parts: Iterable[str], kind: str = "") -> str:
    inside = "\n".join(parts)
    return inside and f"<details>{tagged('summary', title, kind)}{inside}</details>"


def picture(figure: Figure, caption: str) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the table shows any label that the font lacks
        figure.savefig(image, format="png", dpi=120, bbox_inches="tight")
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    inside = f'<img alt="{escape(caption)}" src="{source}">{tagged("figcaption", caption)}'
    return f"<figure>{inside}</figure>"


def _heading(name: str) -> str:
    return COLUMNS[name][0] if name in COLUMNS else name[:1].upper() + name[1:]


def table(rows: pd.DataFrame, texts: Mapping[str, pd.Series] | None = None) -> str:
    """``texts`` holds any columns that are already rounded."""
    numeric = set(rows.select_dtypes("number")) - {"area", "time"}
    kinds = ["number" if name in numeric else "" for name in rows]
    shown = readable(rows.drop(columns=list(texts or ()))).assign(**(texts or {}))[rows.columns]
    for name in {"cv", "median_cv"} & set(rows):
        shown[name] = rows[name].map("{:.1%}".format, na_action="ignore")
    shown = shown.astype(object).fillna("")
    grades = rows["quality"] if "quality" in rows else ["plain"] * len(rows)
    headings = [tagged("th", _heading(name), kind) for name, kind in zip(rows, kinds, strict=True)]
    body = []
    for grade, row in zip(grades, shown.itertuples(index=False), strict=True):
        cells = [
            tagged("td", cell, "" if kind else "t") for cell, kind in zip(row, kinds, strict=True)
        ]
        body.append(f'<tr class="{grade}">{"".join(cells)}</tr>')
    inside = f"<thead><tr>{''.join(headings)}</tr></thead><tbody>{''.join(body)}</tbody>"
    return f'<div class="scroll" tabindex="0"><table>{inside}</table></div>'


def sortable(rows: pd.DataFrame, texts: Mapping[str, pd.Series] | None = None) -> str:
    """A table that ``page.js`` sorts and filters."""
    controls = _CONTROLS if "quality" in rows else _CONTROLS.replace("<label>Q", "<label hidden>Q")
    return f'<div class="sortable">{controls}{table(rows, texts)}</div>'
