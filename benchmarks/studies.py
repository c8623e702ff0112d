"""Run the published studies, time each, and print our figures, with the printed ones in brackets.

Usage: python benchmarks/studies.py [--replicates R] [--checkpoints DIR] NAME...
By default, the thesis's.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import printed
from common import floor, markdown, timed

from jaxsae import simulate

# Each maps a heading to a column of the summary, and a factor.
THESIS = {"AEMSE": ("aemse", 1), "Coverage": ("coverage", 1), "Length": ("length", 1)}
YOU_RAO = {
    "Relative bias %": ("relative_bias", 100),
    "CV %": ("cv", 100),
    "Efficiency": ("efficiency", 1),
}
LIU = {
    "Missed %": ("missed", 100),
    "Width %": ("length", 100),
    "Bias %": ("bias", 100),
    "RMSE %": ("rmse", 100),
}
NANDRAM = {
    "Coverage": ("coverage", 1),
    "Bias": ("bias", 1),
    "Absolute error": ("mae", 1),
    "Posterior sd": ("sd", 1),
    "RMSE": ("posterior_rmse", 1),
    "Width": ("length", 1),
}


def cell(row, column, figure, factor=1):
    value, error = factor * row[column], factor * row.get(f"{column}_mcse", np.nan)
    if error > 0:
        digits = min(max(-math.floor(math.log10(error / 2)), 0), 4)
        text = f"{value:.{digits}f} ± {max(error, 1e-4):.{digits}f}"
    else:
        text = f"{value:.3g}"
    return text if figure is None else f"{text} ({figure:g})"


def cells(row, measures, figures):
    pairs = zip(measures.items(), figures or [None] * len(measures), strict=True)
    return {"Method": row["method"]} | {
        heading: cell(row, column, figure, factor) for (heading, (column, factor)), figure in pairs
    }


def summary_rows(study):
    summary = study.summary()
    return summary.assign(missed=1 - summary.coverage, missed_mcse=summary.coverage_mcse).to_dict(
        "records"
    )


def averages(name, study):
    scenarios = list(study.estimates.scenario.unique())
    for row in summary_rows(study):
        scenario, method = row["scenario"], row["method"]
        if name.startswith("thesis"):
            measures, figures = THESIS, printed.THESIS[name, scenario].get(method)
        elif name == "you-rao":
            measures = YOU_RAO
            figures = printed.YOU_RAO.get(method, [None] * 9)[scenarios.index(scenario)]
        elif name == "liu-lahiri-kalton":
            measures, figures = LIU, printed.LIU[method]
        else:
            measures, figures = NANDRAM, printed.NANDRAM.get(scenario, {}).get(method)
        if figures or method in ("gcdp-auto", "eblup-unit"):
            names = {"Sample": scenario} if len(scenarios) > 1 else {}
            yield names | cells(row, measures, figures)


def by_area(study, scenario, columns):
    table = study.table.set_index(["scenario", "area", "method"]).sort_index()
    models = ("unrestricted", "fixed", "informative", "uniform")
    for area, figures in enumerate(printed.NANDRAM_BY_AREA[scenario], 1):
        figures = iter(figures)
        yield {"Area": area} | {
            model: ", ".join(
                cell(table.loc[scenario, area, f"{model}-areas"], column, next(figures))
                for column in columns
            )
            for model in models
        }


def by_sample_size(study):
    (scenario,) = simulate.STUDIES["liu-lahiri-kalton"].scenarios()
    n = study.estimates.area.map(scenario.draw(np.random.default_rng(0))[1].set_index("area").n)
    for (low, high), models in printed.LIU_BY_SIZE.items():
        group = replace(study, estimates=study.estimates[n.between(low, high)])
        label = f"{low} to {high}" if high < math.inf else f"{low} or more"
        for row, figures in zip(summary_rows(group), models, strict=True):
            names = {"Sample size": label, "States": group.estimates.area.nunique()}
            yield names | cells(row, LIU, figures)


def report(name, study):
    fits = study.estimates[~study.estimates.method.str.endswith(("-wdp", "-overall"))]
    ess = fits.groupby(["scenario", "method", "replicate"]).ess.min().dropna()
    print(f"{(ess < 400).sum()} of {len(ess)} fits have an area with ESS below 400.")
    print(*study.notes, sep="\n")
    markdown(averages(name, study))
    if name == "liu-lahiri-kalton":
        markdown(by_sample_size(study))
    if name == "nandram-sayit":
        print("\nTable 3 prints", printed.NANDRAM_RATIOS)
        markdown(by_area(study, "NHANES", ["estimate", "sd"]))
        markdown(by_area(study, "12 areas, half samples", ["sd", "posterior_rmse"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "names", nargs="*", default=[name for name in simulate.STUDIES if "thesis" in name]
    )
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--checkpoints", type=Path)
    options = parser.parse_args()
    for name in options.names:
        path = options.checkpoints and options.checkpoints / f"{name}.jsonl"
        seconds, study = timed(
            lambda name=name, path=path: simulate.named_study(
                name, options.replicates, checkpoint=path
            )
        )
        print(f"\n### {name}\n\n{seconds:.0f} s, at a floor of {floor():,.0f} draws a second.")
        report(name, study)
