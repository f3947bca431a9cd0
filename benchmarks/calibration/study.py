"""The fits of the study. Each is a pure function of its `Job`, so they may run anywhere in any order."""

import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import pymc_quantile as pmq
from benchmarks.calibration.designs import DESIGNS, FEW, FULL, LONE
from benchmarks.calibration.families import COUNTS, FAMILIES, Censoring, simulate
from benchmarks.calibration.held_out import REAL, pinball, split
from benchmarks.calibration.oracle import oracle
from benchmarks.calibration.rivals import laplace, sample_quantile
from pymc_quantile.priors.tuning import retuned

LEVELS = (0.1, 0.5, 0.9, 0.99)
MAIN_LEVELS = (0.5, 0.9)


class Job(NamedTuple):
    """One method on one table. ``design`` names the sizes of its groups, and ``changes`` retunes our defaults."""

    method: str
    table: str
    levels: tuple[float, ...]
    censoring: Censoring
    replicate: int
    design: str = FULL
    changes: tuple[tuple[str, object], ...] = ()


def _slow_replicates(tau, censoring, quick):
    """The Laplace model and the oracle are slow, so they get only the first few replicates."""
    if quick:
        return range(censoring == Censoring.NONE)
    return range(6 if tau in MAIN_LEVELS else {Censoring.NONE: 2, Censoring.OWN: 1}.get(censoring, 0))


def plan(quick=False, with_laplace=True, real=tuple(REAL), n_tables=40):
    """Every job. Lone groups are cheap and noisy, so they get at least 20 tables of each kind."""
    families = ("lognormal", "many_zeros") if quick else tuple(FAMILIES)
    jobs = []
    for table in families:
        for censoring in Censoring:
            for method in ("ours", "sample"):
                jobs += [Job(method, table, LEVELS, censoring, r) for r in range(3 if quick else n_tables)]
            for tau in LEVELS if with_laplace else ():
                replicates = _slow_replicates(tau, censoring, quick)
                jobs += [Job("laplace", table, (tau,), censoring, r) for r in replicates]
            replicates = () if table in COUNTS else _slow_replicates(MAIN_LEVELS[0], censoring, quick)
            jobs += [Job("oracle", table, MAIN_LEVELS, censoring, r) for r in replicates]
        if table in COUNTS:
            continue
        for design in LONE:
            jobs += [
                Job("ours", table, LEVELS, Censoring.NONE, r, design)
                for r in range(3 if quick else max(n_tables, 20))
            ]
        for design, censoring in itertools.product(FEW, (Censoring.NONE, Censoring.OWN)):
            jobs += [
                Job("ours", table, LEVELS, censoring, r, design) for r in range(2 if quick else n_tables // 2)
            ]
    for table in () if quick else real:
        for method in ("ours", "sample", "laplace")[: 2 + with_laplace]:
            jobs += [Job(method, table, (tau,), Censoring.NONE, r) for tau in MAIN_LEVELS for r in range(2)]
    return jobs


def our_answers(value, group, censored, n_groups, levels, seed, support=None):
    idata = pmq.fit(
        {"value": value, "group": group, "censored": censored},
        value="value",
        group="group",
        right_censored="censored",
        groups=np.arange(n_groups),
        support=support,
        tau=list(levels),
        draws=500,
        chains=1,
        cores=1,
        keep_draws=False,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    table = pmq.summary(idata, ci_prob=0.9)[["mean", "lower", "upper"]]
    # An open estimate has no finite error, so the posterior mean on the support is scored in its place.
    probability = pmq.group_posterior(idata)
    means = (probability * probability["support"]).sum("support").T.to_numpy().ravel()
    table["mean"] = np.where(np.isfinite(table["mean"]), table["mean"], means)
    return [table.xs(tau, level="tau").to_numpy().T for tau in levels]


def _answers(job, rows, cache):
    """For each level: the groups' estimates, lower ends and upper ends."""
    if job.method == "ours":
        with retuned(**dict(job.changes)):
            return our_answers(*rows, job.levels, job.replicate)
    if job.method == "sample":
        return [sample_quantile(*rows, tau) for tau in job.levels]
    if job.method == "oracle":
        return oracle(job.table, *rows, job.levels)
    (tau,) = job.levels
    path = cache and Path(cache) / f"{job.table}-{tau}-{job.censoring:d}-{job.replicate}.npy"
    if path and path.exists():
        return [np.load(path)]
    answer = laplace(*rows, tau, seed=job.replicate)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, answer)
    return [answer]


def run_job(job, cache=None):
    """A row for each level and simulated group, or for each level of a real table."""
    labels = {name: field for name, field in job._asdict().items() if name not in ("levels", "changes")}
    labels["censoring"] = job.censoring.name.lower()
    if job.table in REAL:
        (value, group), scored, n_groups = split(job.table, job.replicate)
        answers = _answers(job, (value, group, np.zeros(len(value), bool), n_groups), cache)
        losses = [pinball(answer[0], *scored, tau) for tau, answer in zip(job.levels, answers, strict=True)]
        return pd.DataFrame({**labels, "tau": job.levels, "loss": losses})
    sizes = DESIGNS[job.design]
    table = simulate(job.table, job.replicate, job.censoring, sizes)
    answers = _answers(job, (table.value, table.group, table.censored, len(sizes)), cache)
    frames = []
    for tau, (estimate, lower, upper) in zip(job.levels, answers, strict=True):
        truth = table.truth(tau)
        scores = {
            "squared_error": (estimate - truth) ** 2,
            "covered": 1.0 * ((lower <= truth) & (truth <= upper)),
            "open": 1.0 * np.isinf(upper - lower),
        }
        frames.append(
            pd.DataFrame({**labels, "tau": tau, "group": range(len(sizes)), "size": sizes, **scores})
        )
    return pd.concat(frames)


def run(jobs, *, client=None, cache=None):
    """Run the jobs here, or on a ``dask.distributed`` client with the same answer."""
    task = functools.partial(run_job, cache=cache)
    frames = map(task, jobs) if client is None else client.gather(client.map(task, jobs))
    return pd.concat(frames, ignore_index=True)
