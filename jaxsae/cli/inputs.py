"""Reading the files that a command names."""

from ..files.missing_codes import blank_out
from ..files.pieces import LargeFile
from ..files.reading import read_table
from ..files.shapes import is_map
from ..inputs.maps.neighbours import Neighbours
from ..inputs.table import Key, Table
from . import flags
from .flags import Given

KEYS = "area", "by", "strata", "clusters", "unit"  # each may be made of several columns
DIALECT = "header", "delimiter", "decimal", "encoding", "max_file_mb"


def _blank_out(given: Given, codes: dict[str, list[str]]) -> None:
    """Make each column's own codes missing, in whichever files have that column."""
    tables = [Table(given[name], name) for name in ("sample", "areas", "persons") if name in given]
    for column, listed in codes.items():
        having = [table for table in tables if table.has(column)]
        if not having and "population" not in given:
            having = tables[:1]  # which then says that it has no such column
        for table in having:
            blank_out(table.frame, {column: listed}, table.name, table.frame.attrs["notes"])


def read_inputs(options: Given, map_key: Key | None) -> Given:
    """Replace the paths with their tables, and take out the options for reading."""
    given = dict(options)
    dialect = {name: given.pop(name) for name in DIALECT if name in given}
    header = dialect.pop("header", None)
    codes = flags.missing_codes(given.pop("missing_code", ()))
    everywhere = codes.pop("", ())
    keys = {name: given[name] for name in KEYS if name in given}
    given |= {name: flags.one_or_list(key) for name, key in keys.items()}
    labels = [column for key in keys.values() for column in key]
    labels += [given[name] for name in ("id", "household") if name in given]
    own = {
        "sample": {"text": labels, "sheet": given.pop("sheet", None), "header": header},
        "areas": {"text": labels, "sheet": given.pop("areas_sheet", None)},
        "persons": {"text": labels},
        "proximity": {"text": ["from", "to"]},
    }
    if is_map(given.get("proximity", "")):
        given["proximity"] = Neighbours(given["proximity"], map_key)
        del own["proximity"]
    for name in own:
        if name in given:
            given[name] = read_table(given[name], missing_codes=everywhere, **own[name], **dialect)
    if "population" in given:
        given["population"] = LargeFile(
            given["population"], missing_codes=everywhere, own_codes=tuple(codes.items()), **dialect
        )
    _blank_out(given, codes)
    return given
