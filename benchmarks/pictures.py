"""Draw the manual's pictures: the README's map, and the example in docs/idea.md."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import jaxsae
from jaxsae.report.maps import side_by_side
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
    return side_by_side(fit["poor"], direct["poor"], jaxsae.Neighbours(jaxsae.demo_map()))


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


if __name__ == "__main__":
    poverty_map().savefig(DOCS / "map.png", dpi=100, bbox_inches="tight")
    reweighting().savefig(DOCS / "reweighting.png", dpi=100)
