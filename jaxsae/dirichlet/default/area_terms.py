"""What describes whole areas: their context, their groups, their place on a map, and covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Flags, Floats, Indices
from ...errors import InputError
from ...inputs.labels import in_order
from ...inputs.maps.proximity import read_links
from ...inputs.plausible import doubt_far_values
from ...inputs.survey import Areas, areas_among, read_areas
from ...inputs.table import Table
from .design import AreaTerms, FinestGrouping
from .link import USUAL_DOUBT

_GROUP_DOUBT = 1.5
_CONTEXT_DOUBT = 2.5  # between areas, y mostly follows x as it does within them
_MAP_PATTERNS = 64
_SMALL_MAP = 500  # areas; up to here a dense solver is the faster
_FLAT = 1e-9  # an eigenvalue, or a spread, that is only rounding


class Block(NamedTuple):
    """Terms whose effects have one variance. A grouping has each area's level, and no columns."""

    name: str
    doubt: float
    columns: Floats  # (area, term)
    level: Indices | None = None
    # For covariates: each term's name, and how many of the user's units make one of its own.
    units: dict[str, float] | None = None


def _varying(columns: Floats) -> Flags:
    return np.ptp(columns, axis=0) > _FLAT * np.abs(columns).max(axis=0, initial=0)


def _standardised(columns: Floats) -> Floats:
    columns = columns[:, _varying(columns)]
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def context_block(known: Sequence[Floats], areas: int) -> Block:
    """An area's known means are also its context, which may matter beyond its units' own x."""
    return Block("context", _CONTEXT_DOUBT, _standardised(np.reshape(known, (-1, areas)).T))


def quantile_block(known: Sequence[Floats]) -> Block:
    """A variable's known quantiles, as covariates of its mean. A missing one is at their middle."""
    columns = np.column_stack([np.where(np.isnan(q), np.nanmean(q), q) for q in known])
    return Block("quantiles", USUAL_DOUBT, _standardised(columns))


def group_blocks(areas: Areas, names: Sequence[str]) -> list[Block]:
    """Each column of the areas' key is a grouping too."""
    blocks: dict[bytes, Block] = {}
    for name in dict.fromkeys([*areas.key, *names]):
        level, labels = areas.groups(name)
        if 1 < len(labels) < len(areas):
            block = Block(str(name), _GROUP_DOUBT, np.zeros((len(areas), 0)), level)
            blocks.setdefault(level.tobytes(), block)
        elif name in names:
            kind = "is the same in every area" if len(labels) == 1 else "differs in every area"
            raise InputError(f"The group {name!r} {kind}, so it groups nothing. Leave it out.")
    return list(blocks.values())


def _smoothest(laplacian: sparse.csr_array) -> tuple[Floats, Floats]:
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import eigsh

    size = laplacian.shape[0]
    count = _MAP_PATTERNS + connected_components(laplacian, directed=False)[0]
    if size <= max(_SMALL_MAP, 2 * count):
        return np.linalg.eigh(laplacian.toarray())
    start = np.sin(np.arange(size))  # so that every run finds the same vectors
    values, vectors = eigsh(laplacian.tocsc(), count, sigma=-1e-4, v0=start)
    return np.sort(values), vectors[:, np.argsort(values)]


def _map_patterns(neighbours: sparse.csr_array) -> Floats:
    """The smoothest eigenvectors of the map's Laplacian, scaled as in an intrinsic CAR model."""
    degrees = neighbours.sum(axis=1)
    joined = np.flatnonzero(degrees)  # an island takes no part in any pattern
    laplacian = (sparse.diags_array(degrees) - neighbours).tocsr()[joined][:, joined]
    values, vectors = _smoothest(laplacian)
    kept = np.flatnonzero(values > _FLAT)[:_MAP_PATTERNS]
    patterns = np.zeros((len(degrees), len(kept)))
    patterns[joined] = vectors[:, kept] / np.sqrt(values[kept])
    return patterns


def map_block(areas: Areas, proximity: object) -> Block:
    """Where areas are cells, such as county by age, the map may be of the key's first columns."""
    try:
        return Block("map", _GROUP_DOUBT, _map_patterns(read_links(proximity, areas)))
    except InputError as error:
        for length in range(len(areas.key) - 1, 0, -1):
            key = list(areas.key[:length])
            places = Table(areas_among(areas.table, key), "areas", areas.table.notes)
            try:
                links = read_links(proximity, read_areas(places, key))
            except InputError:
                continue
            return Block("map", _GROUP_DOUBT, _map_patterns(links)[areas.groups(key)[0]])
        raise error from None


def _covariate(areas: Areas, name: str, sampled: Flags) -> dict[str, tuple[Floats, float]]:
    """Return each of its columns, and their unit. A category's columns count as one variable."""
    if areas.table.is_numeric(name):
        values = areas.complete(name)
        doubt_far_values(areas, name, values, values[sampled])
        found = {name: (values, values.std())}
    else:
        level, labels = areas.groups(name)
        dummies = {f"{name}[{labels[code]}]": 1.0 * (level == code) for code in in_order(labels)}
        unit = np.sqrt(sum(values.var() for values in dummies.values()))
        found = {label: (values, unit) for label, values in dummies.items()}
    if not all(np.ptp(values) for values, _ in found.values()):
        raise InputError(f"The covariate {name!r} is the same in every area. Leave it out.")
    return found


def covariate_block(
    areas: Areas, names: Sequence[str], predicted: Sequence[str], sampled: Flags
) -> Block:
    """The ``predicted`` ones were checked as they were made."""
    found: dict[str, tuple[Floats, float]] = {}
    for name in names:
        found |= _covariate(areas, name, sampled)
    for name in predicted:
        if _varying(values := areas.complete(name)):
            found[name] = values, values.std()
    columns = [(values - values.mean()) / unit for values, unit in found.values()]
    units = {name: unit for name, (_, unit) in found.items()}
    return Block("covariates", USUAL_DOUBT, np.reshape(columns, (-1, len(areas))).T, None, units)


def in_use(blocks: Sequence[Block]) -> list[Block]:
    return [block for block in blocks if block.columns.size or block.level is not None]


def scale_of(columns: Floats) -> float:
    """What a block's columns are divided by, so that their variances add up to 1."""
    return float(np.sqrt(columns.var(axis=0).sum()))


def area_terms(blocks: Sequence[Block], areas: int) -> AreaTerms:
    levels = [0 if block.level is None else block.level.max() + 1 for block in blocks]
    widest = int(np.argmax(levels)) if any(levels) else None
    grouping = None
    values = [np.zeros((areas, 0))]
    numbers: list[int] = []
    for number, block in enumerate(blocks):
        columns = block.columns
        if block.level is not None and number == widest:
            shares = np.bincount(block.level) / areas
            scale = np.full(len(shares), 1 / (1 - shares @ shares))
            grouping = FinestGrouping(block.level, scale, np.asarray(number))
            continue
        if block.level is not None:
            columns = np.eye(levels[number])[block.level]
        values.append((columns - columns.mean(axis=0)) / scale_of(columns))
        numbers += [number] * columns.shape[1]
    doubts = np.array([block.doubt for block in blocks], float)
    return AreaTerms(np.hstack(values), np.array(numbers, np.intp), doubts, grouping)
