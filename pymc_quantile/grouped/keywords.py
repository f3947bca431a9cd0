"""The further keywords of `fit` and `regress`, sorted by who must honour them."""

import inspect
from typing import Any, NamedTuple

from pymc.sampling.mcmc import sample

from pymc_quantile.data.tabulate import TABLE_KEYWORDS

_OF_PM_SAMPLE = inspect.signature(sample).parameters
# These set up processes, compilers, NUTS or its display, none of which the kernels have.
_IDLE = {"blas_cores", "mp_ctx", "progressbar_theme", "compile_kwargs", "backend", "init", "n_init"}
_IDLE |= {"jitter_max_retries", "keep_warning_stat", "nuts_sampler_kwargs"}
SAMPLER_KEYWORDS = {*_OF_PM_SAMPLE, *_IDLE}
_AS_BY_DEFAULT = {"idata_kwargs": {}, "nuts_sampler": "pymc"}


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
        active = self.sampler.keys() - _IDLE
        return sorted(name for name in active if not _is_default(name, self.sampler[name]))
