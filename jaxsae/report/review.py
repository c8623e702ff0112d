"""What a reviewer must know first: the known values, the failed checks, the doubts and the gain."""

from collections.abc import Iterator, Mapping

import pandas as pd

from ..results.checks import NOTABLE
from . import markup
from .contents import Contents
from .glossary import is_coefficient
from .parts import Part
from .settings import recorded


def _where(contents: Contents, name: str) -> str:
    return f"{contents.words(name)}: " if len(contents.main) > 1 else ""


def _known_values(contents: Contents) -> Iterator[str]:
    fits = list((contents.comparison or {"": contents.parts[0].result}).items())
    for name, fit in fits:
        settings = getattr(fit, "settings", None) or contents.settings
        used = [recorded(settings.get("constraints"))]
        if covariates := [str(name) for name in fit.params.index if is_coefficient(name)]:
            used.append(f"the covariates {', '.join(covariates)}")
        told = "; ".join(filter(None, used))
        start = f"{name}: " if name else ""
        yield start + (f"Known values used: {told}." if told else "No known values were used.")
    yield from dict.fromkeys(note for note in contents.notes if "Benchmarked by" in note)


def _failed_checks(contents: Contents, checks: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    for name, table in checks.items():
        for row in table[table.p_value < NOTABLE].itertuples():
            p_value = "below 0.0001" if row.p_value < 1e-4 else f"{row.p_value:.2g}"
            failed = f"The check “{row.check}” failed (p-value {p_value})."
            yield f"{_where(contents, name)}{failed} {row.meaning}"


def _doubts(contents: Contents) -> Iterator[str]:
    for name, part in contents.main.items():
        reasons = {doubt.status: doubt.sentence for doubt in part.result._doubts}
        status = part.graded.status
        for word, count in status[status != "ok"].value_counts().items():
            marked = f"{count:,} of {len(status):,} areas are marked “{word}” in the table."
            yield f"{_where(contents, name)}{marked} {reasons.get(word, '')}".strip()


def gain(part: Part) -> str:
    """Compare standard errors, where the direct estimate has one."""
    figures = part.direct and part.result._direct_figures(part.direct)
    if not figures:
        return ""
    ratios = (part.graded.sd / pd.Series(figures[1]).where(figures[1] > 0)).dropna()
    if ratios.empty or not ratios.median():
        return "No area has a direct estimate with a standard error to compare with."
    return (
        f"{(ratios < 1).sum():,} of the {len(ratios):,} areas whose direct estimate has a standard "
        f"error gained on it. Ours is typically {ratios.median():.0%} of theirs, for which the "
        f"survey alone would need about {ratios.median() ** -2:.1f} times its sample."
    )


def review(contents: Contents, checks: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    yield markup.tagged("h2", "Before you publish")
    gains = [
        _where(contents, name) + told
        for name, part in contents.main.items()
        if (told := gain(part))
    ]
    warnings = [*_failed_checks(contents, checks), *_doubts(contents)]
    if warnings:
        yield markup.bullets(warnings, "warnings")
    else:
        made = sum(table.p_value.count() for table in checks.values())
        failed = f"None of the {made} checks failed" if made else "No check could be made"
        yield markup.tagged("p", f"{failed}, and no figure is in doubt.")
    yield markup.bullets([*_known_values(contents), *gains], "notes")
