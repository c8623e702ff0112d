"""HB models on 3,000 areas, beside the same models written naively in NumPyro.

Both run 2 vectorised chains of 150 + 200 steps in float64. Times include compiling.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from common import markdown, timed
from numpyro.infer import MCMC, NUTS
from scipy.special import expit

import jaxsae
from jaxsae import hb
from jaxsae.diagnostics import diagnose

AREAS, STEPS = 3000, {"num_chains": 2, "num_warmup": 150, "num_samples": 200}
generator = np.random.default_rng(0)
n = generator.integers(20, 200, AREAS)
truth = expit(generator.normal(-1, 0.15, AREAS))
TABLE = pd.DataFrame(
    {"n": n, "p": generator.beta(truth * (n - 1), (1 - truth) * (n - 1)), "psi": 0.2 / n}
)


def naive(model):
    mu, sigma = (
        numpyro.sample("mu", dist.Normal(0, 10)),
        numpyro.sample("sigma", dist.HalfNormal(1)),
    )
    eta = numpyro.sample("eta", dist.Normal(mu, sigma).expand([AREAS]))
    p = numpyro.deterministic("p", eta if model == 1 else jax.nn.sigmoid(eta))
    sd = jnp.sqrt(p * (1 - p) / n if model == 3 else TABLE.psi.to_numpy())
    law = dist.Beta(p * (n - 1), (1 - p) * (n - 1)) if model == 4 else dist.Normal(p, sd)
    numpyro.sample("y", law, obs=TABLE.p.to_numpy())


def run_naive(model):
    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(naive), **STEPS, chain_method="vectorized", progress_bar=False)
        mcmc.run(jax.random.key(0), model)
        draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    return diagnose(draws["p"]).ess, draws["sigma"]


def run_ours(model):
    fit = hb.proportions(
        "p ~ 1", TABLE, n="n", variance="psi", model=model, prior=hb.HalfNormal(1), **STEPS
    )
    return fit.ess, fit.parameter_draws["sigma2_v"]


def compare(model):
    row = {"Model": "Fay-Herriot (1)" if model == 1 else str(model)}
    for name, run in (("jaxsae", run_ours), ("naive", run_naive)):
        seconds, (ess, variance) = timed(lambda run=run: run(model))
        row |= {
            f"{name}: areas' ESS/s": ess.sum() / seconds,
            f"{name}: variance's ESS/s": diagnose(variance[..., None]).ess[0] / seconds,
        }
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsae.SamplingWarning)
    markdown(compare(model) for model in (1, 2, 3, 4))
