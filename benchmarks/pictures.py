"""Draw the manual's pictures: the README's map, the example in docs/idea.md, and one study.

Usage: python benchmarks/pictures.py [NAME...]
"""

import sys
from pathlib import Path

import pandas as pd
from common import markdown
from matplotlib.figure import Figure

import jaxsae
from jaxsae.inputs.maps.boundaries import read_boundaries
from jaxsae.report.maps import draw
from jaxsae.report.style import COLOURS, GREY, styled

DOCS = Path(__file__).parents[1] / "docs"


def poverty_map():
    sample, census = jaxsae.demo_census()
    poor = {"poor": jaxsae.indicators.PovertyRate(12_000)}
    known = [jaxsae.Predicted("income ~ schooling + urban + members")]
    fit = jaxsae.gcdp(
        sample, "income", "county", population=census, constraints=known, indicators=poor
    )
    direct = jaxsae.direct(sample, "income", "county", indicators=poor)
    ours = fit["poor"].summary()
    theirs = direct["poor"].summary().set_index("area").estimate.reindex(ours.area)
    boundaries = read_boundaries(jaxsae.demo_map(), list(ours.area), None)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    panels = {
        "Estimate": (ours.estimate, "viridis", ours.estimate),
        "Coefficient of variation (%)": (100 * ours.cv, "YlOrRd", 100 * ours.cv.clip(0, 1)),
        "Direct estimate": (theirs, "viridis", ours.estimate),
    }
    for axes, title in zip(figure.subplots(1, 3), panels, strict=True):
        values, colours, scale = panels[title]
        patches = draw(axes, boundaries, values.to_numpy(), colours)
        patches.set_clim(scale.min(), scale.max())
        figure.colorbar(patches, ax=axes, location="bottom")
        axes.set_title(title)
    return figure


@styled
def reweighting():
    people = pd.DataFrame({"own": [1, 1, 0, 0, 0, 0, 0, 0], "degree": [1, 0, 1, 1, 1, 0, 0, 0]})
    borrowed = people.own + 2 / len(people)
    borrowed /= borrowed.sum()
    known = people.degree.map({1: 0.2, 0: 0.8})
    steps = {
        "1. Alder's own sample": people.own / 2,
        "2. Borrow from everyone": borrowed,
        "3. Agree with the census": borrowed
        * known
        / borrowed.groupby(people.degree).transform("sum"),
    }
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (title, weights) in zip(panels, steps.items(), strict=True):
        for degree, colour, label in ((1, COLOURS[0], "Graduate"), (0, GREY, "Not a graduate")):
            rows = people.index[people.degree == degree]
            axes.bar(rows + 1, weights[rows], color=colour, label=label)
        axes.set(title=title, xlabel="Person (1 and 2 live in Alder)", xticks=people.index + 1)
    panels[0].set_ylabel("Weight in Alder")
    panels[0].legend()
    return figure


@styled
def many_constraints():
    scores = jaxsae.simulate.named_study("many-constraints").summary()
    scores["known"] = scores.scenario.str.removeprefix("p=").astype(int)
    measures = {"aemse": "Mean squared error", "coverage": "Coverage", "length": "Length"}
    markdown(scores[["known", "method", *measures, "failed", "doubtful"]].to_dict("records"))
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (measure, title) in zip(figure.subplots(1, 3), measures.items(), strict=True):
        for method, rows in scores.groupby("method"):
            errors = 2 * rows[f"{measure}_mcse"]
            axes.errorbar(rows.known, rows[measure], errors, marker="o", label=method)
        axes.set(title=title, xlabel="Known means", xscale="log")
        axes.set_xticks(scores.known.unique(), scores.known.unique())
        axes.minorticks_off()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


PICTURES = {"map": poverty_map, "reweighting": reweighting, "many-constraints": many_constraints}

if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name]().savefig(DOCS / f"{name}.png", dpi=100, bbox_inches="tight")
