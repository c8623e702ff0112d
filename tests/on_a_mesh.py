"""Run by test_devices.py: OUTPUT, then PORT and RANK if this is one of two processes."""

import sys
from unittest.mock import patch

import jax
import numpy as np
from support import small_poverty_map, survey
from test_exactness import two_area_tables

import jaxsae
from jaxsae.sampling.devices import Program

output, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 1 if cluster else 8)
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(
        address,
        2,
        int(cluster[1]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
mesh = jax.make_mesh((2,), ("chains",)) if cluster else jax.make_mesh((2, 4), ("chains", "areas"))

known, (sample, areas) = [jaxsae.Mean("x")], survey()
draws = {
    "own": jaxsae.gcdp(sample, "y", "area", areas, constraints=known, epsilon=1, mesh=mesh).draws
}
run = Program.__call__


def record(program, state, given, effort):
    _, numbers = given
    draws["first_draws_by_device"] = [int(part.data[0, 0]) for part in numbers.addressable_shards]
    return run(program, state, given, effort)


with patch.object(Program, "__call__", record):
    draws["default"] = jaxsae.gcdp(sample, "y", "area", areas, constraints=known, mesh=mesh).draws
if not cluster:
    method = jaxsae.simulate.GCDP(
        y="y", area="area", constraints=known, mesh=jax.make_mesh((8,), ("replicates",))
    )
    population = survey(n=(50,) * 4)[0]
    study = jaxsae.simulate.study(
        population,
        jaxsae.simulate.SimpleRandom(5),
        {"gcdp": method},
        y="y",
        area="area",
        replicates=6,
    )
    draws["study"] = study.estimates.estimate
    draws["poverty"] = small_poverty_map(mesh)
sample, areas = two_area_tables(1)
known.append(jaxsae.Mean("v", 0.55, over="all"))
draws["shared"] = jaxsae.gcdp(
    sample, "v", "area", areas, size="N", constraints=known, epsilon=1, mesh=mesh
).draws
np.savez(output, **draws)
