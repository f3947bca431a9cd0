"""From a formula and a table to a posterior in one call."""

import inspect
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.sampling.mcmc import sample

from pymc_quantile.aliases import Client, Distribution, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.threads import available_cores, map_in_threads
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory
from pymc_quantile.data.tabulate import TABLE_KEYWORDS
from pymc_quantile.progress import may_show_bars, progress, silenced
from pymc_quantile.regression.assembly import LevelDraws, assemble
from pymc_quantile.regression.build import write_regression
from pymc_quantile.regression.model import LevelModel
from pymc_quantile.regression.priors import is_compiled
from pymc_quantile.regression.sampling import Tuned, run_chain
from pymc_quantile.regression.specification import Specification, check_keywords, specify, tune_level
from pymc_quantile.regression.table import Link
from pymc_quantile.results.convergence import FEWEST_TO_CHECK, convergence_of_values, warn_of_r_hat
from pymc_quantile.results.regression.checks import warn_of_misfit

_OF_PM_SAMPLE = {*inspect.signature(sample).parameters, "target_accept"} - {"return_inferencedata"}
_R_HAT_TARGET = 1.009
# Unless told how much to sample, a level whose chains disagree is run again, keeping one move in this many,
# for as long as that takes fewer visits to a row than this.
_THINNINGS = (1, 4, 16)
_MOST_VISITS = 600_000_000
# By default a chain has fewer draws if it would hold more values than this.
_VALUES_PER_CHAIN = 8_000_000


class Run(NamedTuple):
    """How much to sample, and whether to go on if the chains disagree."""

    draws: int
    tune: int
    chains: int
    cores: int
    persists: bool


def _worst_r_hat(model: LevelModel, points: Floats) -> float:
    """Of the coefficients and the scales of the formula's group terms."""
    parts = model.parts
    scales = [
        parts["log_scale"].start + index for index, term in enumerate(model.effects) if not term.on_spread
    ]
    watched = points[..., np.r_[parts["common"], np.array(scales, int)]]
    return float(convergence_of_values(watched.reshape(-1, watched.shape[-1]), len(points))["r_hat"].max())


def _ignore(_: int) -> None:
    pass


def _sample_level(
    tuned: Tuned, run: Run, seed: np.random.SeedSequence, report: Callable[[int], None] = _ignore
) -> LevelDraws:
    density = tuned.model.density
    seeds = seed.generate_state(4 * run.chains).reshape(run.chains, 4)
    points = np.empty((run.chains, run.draws, len(tuned.standard)))
    statistics = np.empty((run.chains, run.draws, 2))
    for thinning in _THINNINGS:

        def fill(chain: int, thinning: int = thinning) -> None:
            rng = np.random.default_rng([*seeds[chain], thinning])
            run_chain(
                tuned,
                run.tune,
                thinning,
                rng,
                points[chain],
                statistics[chain],
                report if thinning == 1 else _ignore,
            )

        map_in_threads(fill, range(run.chains), run.cores)
        visits = 4 * thinning * statistics[..., 1].sum() * (len(density.rows) + len(density.curves))
        if not run.persists or visits > _MOST_VISITS or _worst_r_hat(tuned.model, points) < _R_HAT_TARGET:
            break
    return LevelDraws(tuned.model, points, statistics)


def _plan(spec: Specification, sizes: dict[str, Any], limit: MemoryLimit) -> Run:
    design = spec.table.design
    n_effects = sum(len(design.groups[factor]) for factor in [*design.group_terms.values(), *design.groups])
    n_values = (n_effects + 3 * len(design.labels)) * spec.tau.size
    given = {
        name: check_whole(size, name, int(name != "tune")) for name, size in sizes.items() if size is not None
    }
    draws = int(np.clip(_VALUES_PER_CHAIN // n_values, 500, 1000))
    run = Run(draws, 100, 4, available_cores(), "draws" not in given)._replace(**given)  # type: ignore[arg-type]
    check_memory(
        20 * run.chains * run.draws * n_values, limit, "the draws", "Use fewer draws, chains or levels."
    )
    return run


def _sample(spec: Specification, run: Run, random_seed: Seed, client: Client) -> list[LevelDraws]:
    """The draws depend on the seed alone, and not on the cores or the cluster."""
    entropy = np.random.default_rng(random_seed).integers(2**63, size=2).tolist()
    tasks = list(
        zip(spec.tau.ravel().tolist(), np.random.SeedSequence(entropy).spawn(spec.tau.size), strict=True)
    )
    if client is not None:
        tuned = [client.submit(tune_level, spec.table, tau, spec.priors, pure=False) for tau, _ in tasks]
        pairs = zip(tuned, tasks, strict=True)
        return client.gather(
            [client.submit(_sample_level, own, run, seed, pure=False) for own, (_, seed) in pairs]
        )
    with progress("Sampling", len(tasks) * run.chains * (run.tune + run.draws)) as advance:
        return [
            _sample_level(tune_level(spec.table, tau, spec.priors), run, seed, advance) for tau, seed in tasks
        ]


def _sample_with_pymc(spec: Specification, **keywords: Any) -> Result:
    # Inside a user's `with pm.Model()`, a new model would become part of theirs.
    with pm.Model(model=None):
        model = write_regression(spec)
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

    Rows that share all the formula's columns make a cell, whose quantile follows the formula. A cell with many
    rows may have any distribution at all. Smaller ones borrow a learned shape, which moves, stretches and tilts
    with the terms.

    Parameters
    ----------
    formula : str
        As in Bambi and lme4: ``"days ~ arm * sex + bs(age, df=4) + (1|centre) + (arm|country)"``. A categorical's
        first category is its reference level.
    frame : table
        Any table that `tabulate` takes. A lazy one needs columns with few distinct values.
    tau : float or list of float, default 0.5
        The level. Several levels are fitted separately, and give the result a ``tau`` dimension.
    link : {"identity", "log"}, default "identity"
        With ``"log"``, terms multiply the quantile, and values must be positive.
    priors : dict, optional
        By term: a PyMC distribution such as ``pm.Normal.dist(0, 1)`` for coefficients, or for the scale of a
        group term such as ``"1|centre"``. Any but normal and half-normal ones are sampled by PyMC, more slowly.
    draws, tune, chains, cores, random_seed, progressbar
        As for ``pm.sample``. By default 4 chains make 1,000 draws each, or as few as 500 with many groups, and
        are run again with thinning if they disagree. Bars show on a terminal or in a notebook, and never with
        ``progressbar=False``.
    client : distributed.Client, optional
        A Dask cluster for the levels. The answer is the same.
    memory_limit : int or str, default "4 GB"
        A larger request is refused at once.
    **options
        The keywords of `tabulate` for censoring and weights, such as ``event`` or ``entry``. Keywords of
        ``pm.sample``, such as ``nuts_sampler``, hand the sampling to it.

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
    check_keywords("regress", options, {*_OF_PM_SAMPLE, *inspect.signature(regress).parameters})
    table_options = {name: options.pop(name) for name in TABLE_KEYWORDS & options.keys()}
    check = options.pop("compute_convergence_checks", True)
    quiet = options.pop("quiet", False)
    with silenced(quiet or not progressbar):
        spec = specify(formula, frame, tau, link, priors, memory_limit, table_options)
        run = _plan(spec, {"draws": draws, "tune": tune, "chains": chains, "cores": cores}, memory_limit)
        if options or not is_compiled(spec.priors, spec.table.design):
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
                quiet=quiet,
                compute_convergence_checks=check,
                **options,
            )
            warn_of_misfit(idata)
            return idata
        levels = _sample(spec, run, random_seed, client)

    attrs = {
        "inference_library": "pymc_quantile",
        "sampling_time": time.monotonic() - started,
        "tuning_steps": run.tune,
    }
    idata = assemble(spec, levels, attrs)
    if check and run.draws >= FEWEST_TO_CHECK:
        for level in levels:
            warn_of_r_hat(_worst_r_hat(level.model, level.points), level.model.density.tau)
    warn_of_misfit(idata)
    return idata
