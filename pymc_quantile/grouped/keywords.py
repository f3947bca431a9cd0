"""The further keywords of `fit` and `regress`, sorted by who must honour them."""

import inspect
from collections.abc import Iterable
from typing import Any, NamedTuple

from pymc.sampling.mcmc import sample

from pymc_quantile.data.keywords import refuse_unknown
from pymc_quantile.data.tabulate import TABLE_KEYWORDS

_OF_PM_SAMPLE = inspect.signature(sample).parameters
# These set up processes, compilers, NUTS or its display, none of which the kernels have.
_IDLE = {"blas_cores", "mp_ctx", "progressbar_theme", "compile_kwargs", "backend", "init", "n_init"}
_IDLE |= {"jitter_max_retries", "keep_warning_stat", "nuts_sampler_kwargs"}
SAMPLER_KEYWORDS = {*_OF_PM_SAMPLE, *_IDLE}
_AS_BY_DEFAULT = {"idata_kwargs": {}, "nuts_sampler": "pymc"}
_NOT_FOR_FIT = {
    **dict.fromkeys(("by", "groupby"), "The column of groups is `group`."),
    **dict.fromkeys(("formula", "link", "covariates"), "Use `regress` for that."),
    **dict.fromkeys(
        ("target_accept", "nuts"), "It tunes NUTS, and Gibbs steps need no tuning. Leave it out."
    ),
}


def _is_default(name: str, given: object) -> bool:
    if name not in _OF_PM_SAMPLE:
        return False
    defaults = _OF_PM_SAMPLE[name].default, _AS_BY_DEFAULT.get(name)
    return any(type(given) is type(usual) and given == usual for usual in defaults)


class Keywords(NamedTuple):
    """Those for `tabulate`, the three of ``pm.sample`` that our samplers act on, and the rest of those."""

    table: dict[str, Any]
    log_likelihood: bool
    check_convergence: bool
    quiet: bool
    sampler: dict[str, Any]

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Keywords":
        sampler = {name: given for name, given in options.items() if name not in TABLE_KEYWORDS}
        sampler["idata_kwargs"] = dict(sampler.get("idata_kwargs") or {})
        return cls(
            table={name: given for name, given in options.items() if name in TABLE_KEYWORDS},
            log_likelihood=sampler["idata_kwargs"].pop("log_likelihood", False),
            check_convergence=sampler.pop("compute_convergence_checks", True),
            quiet=sampler.pop("quiet", False),
            sampler=sampler,
        )

    @property
    def for_pymc(self) -> list[str]:
        """Those that only ``pm.sample`` can honour."""
        return [
            name for name, given in self.sampler.items() if name not in _IDLE and not _is_default(name, given)
        ]


def fit_keywords(options: dict[str, Any], own: Iterable[str]) -> Keywords:
    """``own`` are the named arguments of `fit`, which a misspelling may have meant."""
    refuse_unknown("fit", options, {*SAMPLER_KEYWORDS, *own, *TABLE_KEYWORDS}, _NOT_FOR_FIT)
    keywords = Keywords.of(options)
    for name in keywords.for_pymc:
        raise TypeError(
            f"`fit` has a sampler of its own, which does not take this `{name}`. Write "
            f"`pm.sample(model=pmq.build_model(...), {name}=...)`, which samples the same model."
        )
    return keywords
