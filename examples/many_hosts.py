"""One fit spread over every device of a Slurm job. See many_hosts.slurm; it also runs alone."""

import os

import jax

import jaxsae

if "SLURM_JOB_ID" in os.environ:
    jax.distributed.initialize()

mesh = jax.make_mesh((jax.device_count(),), ("areas",))
sample, areas = jaxsae.demo_data()  # every process reads the same tables
fit = jaxsae.gcdp(sample, "income", "county", areas, constraints=[jaxsae.Mean("age")], mesh=mesh)
if jax.process_index() == 0:
    print(fit)
