"""Set an estimator of your own beside two others, over repeated samples."""

import jaxsae
from jaxsae import simulate


def halfway(sample, areas):
    """Half the area's own mean, and half the mean of the whole sample."""
    return (sample.groupby("county").income.mean() + sample.income.mean()) / 2


population, _ = jaxsae.demo_data()  # any table of units can play the population
estimators = {
    "halfway": halfway,
    "direct": lambda sample, areas: jaxsae.direct(sample, "income", "county"),
    "gcdp": simulate.GCDP(y="income", area="county", size="N", num_samples=200),
}
study = simulate.study(
    population, simulate.SimpleRandom(2), estimators, y="income", area="county", replicates=16
)
print(study)
