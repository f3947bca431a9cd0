"""From a formula and a table to a posterior in one call."""

import inspect
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Client, Distribution, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.regression.hamiltonian import STATISTICS
from pymc_quantile.core.runs import Run, default_draws, until_chains_agree
from pymc_quantile.core.threads import available_cores, map_in_threads, single_threaded_blas
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory
from pymc_quantile.grouped.keywords import SAMPLER_KEYWORDS, Keywords
from pymc_quantile.idata.regression_table import Link
from pymc_quantile.progress import may_show_bars, progress, silenced
from pymc_quantile.regression.assembly import LevelDraws, add_row_likelihoods, adjust, assemble, named_draws
from pymc_quantile.regression.build import write_model
from pymc_quantile.regression.priors import is_compiled, scaled_terms
from pymc_quantile.regression.sampling import run_chain, warm_up
from pymc_quantile.regression.specification import Specification, check_keywords, specify
from pymc_quantile.results.convergence import FEWEST_TO_CHECK, convergence_of_values, warn_of_r_hat
from pymc_quantile.results.regression.checks import warn_of_misfit

_SAMPLER_KEYWORDS = {*SAMPLER_KEYWORDS, "target_accept"} - {"return_inferencedata"}
# The chains share a warm-up, so each needs only enough moves of its own to part from the others.
_TUNE = 50


def _sample_level(
    spec: Specification,
    tau: float,
    run: Run,
    seed: np.random.SeedSequence,
    report: Callable[[int], None] | None = None,
) -> LevelDraws:
    model = spec.model_at(tau)
    with single_threaded_blas():
        tuned = warm_up(model)
    seeds = seed.generate_state(4 * run.chains).reshape(run.chains, 4)
    points = np.empty((run.chains, run.draws, len(tuned.standard)))
    statistics = np.empty((run.chains, run.draws, len(STATISTICS)))

    def sample(run: Run) -> Floats:
        def fill(chain: int) -> None:
            rng = np.random.default_rng([*seeds[chain], run.thin])
            for n_draws in run_chain(tuned, run, rng, points[chain], statistics[chain]):
                if report is not None and run.thin == 1:
                    report(n_draws)

        map_in_threads(fill, range(run.chains), run.cores)
        return points

    def largest_r_hat(points: Floats) -> float:
        """Of the coefficients and the scales."""
        flat = points.reshape(-1, points.shape[-1])
        scales = [model.total_scale(term, flat) for term in scaled_terms(spec.table.design)]
        watched = np.column_stack([flat[:, model.parts["common"]] @ model.to_coefficients.T, *scales])
        return float(convergence_of_values(watched, run.chains)["r_hat"].max())

    r_hat = until_chains_agree(sample, largest_r_hat, run)[1]
    named = named_draws(spec.table.design, model, points)
    return LevelDraws(model.pilot.residuals, model.priors, named, statistics, r_hat)


def _plan(spec: Specification, sizes: dict[str, Any], with_likelihoods: bool, limit: MemoryLimit) -> Run:
    design = spec.table.design
    n_effects = sum(len(design.groups[factor]) for factor in design.group_terms.values())
    n_effects += sum(own.shape[1] for own in design.smooths.values())
    n_values = 2 * (n_effects + len(design.labels)) * spec.tau.size
    run = Run(default_draws(n_values), _TUNE, 4, available_cores()).given(sizes)
    per_draw = 20 * n_values + 8 * with_likelihoods * len(spec.rows.pattern) * spec.tau.size
    check_memory(run.chains * run.draws * per_draw, limit, "the draws", "Use fewer draws, chains or levels.")
    return run


def _sample(spec: Specification, run: Run, rng: np.random.Generator, client: Client) -> list[LevelDraws]:
    """The draws depend on the seed alone, and not on the cores or the cluster."""
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(spec.tau.size)
    tasks = [(spec, tau, run, seed) for tau, seed in zip(spec.tau.ravel().tolist(), seeds, strict=True)]
    if client is not None:
        return client.gather([client.submit(_sample_level, *task, pure=False) for task in tasks])
    with progress("Sampling", len(tasks) * run.chains * (run.tune + run.draws)) as advance:
        return [_sample_level(*task, advance) for task in tasks]


def _sample_with_pymc(spec: Specification, **keywords: Any) -> Result:
    # Inside a user's `with pm.Model()`, a new model would become part of theirs.
    with pm.Model(model=None) as model:
        write_model(spec)
    return pm.sample(model=model, **keywords)


def regress(
    formula: str,
    frame: Table,
    tau: ArrayLike = 0.5,
    link: Link = "identity",
    *,
    priors: Mapping[str, Distribution] | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    client: Client = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    **options: Any,
) -> Result:
    """Regress a quantile on covariates and group effects.

    The likelihood is that of `ConditionalQuantile`. A pilot fit learns the rows' distribution, which sets the width
    of the intervals, and the estimate rests on which rows lie below the quantile.

    Parameters
    ----------
    formula : str
        As in Bambi and lme4: ``"days ~ arm * sex + s(age) + (1|centre) + (arm|country)"``. A categorical's
        first category is its reference.
    frame : table
        Any table that `tabulate` takes. A lazy one needs columns with few distinct values.
    tau : float or list of float, default 0.5
        The level. Several levels have joint draws, and give the result a ``tau`` dimension.
    link : {"identity", "log"}, default "identity"
        With ``"log"``, terms multiply the quantile, and values must be positive.
    priors : dict, optional
        By term: a PyMC distribution such as ``pm.Normal.dist(0, 1)`` for coefficients, or for the scale of a
        group term such as ``"1|centre"``. Any but normal and half-normal ones are sampled by PyMC, more slowly.
    draws, tune, chains, cores, random_seed, progressbar
        As for ``pm.sample``. By default 4 chains make 1,000 draws each, or as few as 250 with many groups, and
        run longer if they disagree. Bars show on a terminal or in a notebook, and never with
        ``progressbar=False``.
    client : distributed.Client, optional
        A Dask cluster for the levels. The answer is the same.
    memory_limit : int or str, default "4 GB"
        A larger request is refused at once.
    **options
        The keywords of `tabulate` for censoring, weights and clusters, such as ``event`` or ``cluster``.
        ``idata_kwargs={"log_likelihood": True}`` adds each row's log likelihood. Keywords that only ``pm.sample``
        can honour, such as ``nuts_sampler`` or ``target_accept``, hand the sampling to it.

    Returns
    -------
    InferenceData or DataTree
        Its posterior has each common term, and each group term's effects and scale, such as ``1|centre`` and
        ``1|centre_sigma``.

    Warns
    -----
    UserWarning
        If the share of rows below the fitted quantile is clearly off, censoring hides the quantile of a level,
        the table has too few rows to show it, or the chains disagree.

    See Also
    --------
    coefficients, predict_quantile, check_regression, plot_regression, build_regression

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> flights = pmq.load_flights().query("day == 2")
    >>> idata = pmq.regress("arr_delay ~ origin + (1|carrier)", flights, tau=0.9, random_seed=1)
    >>> list(idata.posterior.data_vars)
    ['Intercept', 'origin', '1|carrier_sigma', '1|carrier']
    """
    started = time.monotonic()
    check_keywords("regress", options, {*_SAMPLER_KEYWORDS, *inspect.signature(regress).parameters})
    keywords = Keywords.of(options)
    rng = np.random.default_rng(random_seed)
    with silenced(keywords.quiet or not progressbar):
        spec = specify(formula, frame, tau, link, priors, memory_limit, keywords.table)
        sizes = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        run = _plan(spec, sizes, keywords.log_likelihood, memory_limit)
        if keywords.for_pymc or "nuts_sampler" in options or not is_compiled(spec.priors, spec.table.design):
            if client is not None:
                raise ValueError(
                    "These priors or keywords are sampled by PyMC, which cannot use `client`. Leave it out."
                )
            idata = _sample_with_pymc(
                spec,
                draws=run.draws,
                tune=1000 if tune is None else tune,
                chains=run.chains,
                cores=cores or 1,
                random_seed=random_seed,
                progressbar=may_show_bars() and progressbar,
                quiet=keywords.quiet,
                compute_convergence_checks=keywords.check_convergence,
                **keywords.sampler,
            )
        else:
            levels = _sample(spec, run, rng, client)
            attrs = {"inference_library": "pymc_quantile", "sampling_time": time.monotonic() - started}
            idata = assemble(spec, levels, attrs | {"tuning_steps": run.tune})
            for level in levels if keywords.check_convergence and run.draws >= FEWEST_TO_CHECK else ():
                warn_of_r_hat(level.r_hat, level.residuals.tau)
    if spec.tau.size > 1 or spec.cluster is not None:
        adjust(idata, spec, rng)
    if keywords.log_likelihood:
        add_row_likelihoods(idata, spec)
    warn_of_misfit(idata)
    return idata
