"""One of several regressions that were sampled in the same model."""

from pymc_quantile.compat import Result, get_group, new_result


def regression_of(idata: Result, name: str) -> Result:
    """The result of a regression that was built inside a named model, such as ``with pm.Model("height")``.

    PyMC puts that name before those of its variables, so that one model can hold several regressions.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From ``pm.sample``.
    name : str
        The name of the inner model.

    Returns
    -------
    InferenceData or DataTree
        That model's variables under their plain names. It works wherever a result of `regress` does.

    See Also
    --------
    build_regression

    Examples
    --------
    >>> import pymc as pm, pymc_quantile as pmq
    >>> with pm.Model() as both:
    ...     for airport in ("JFK", "LGA"):
    ...         with pm.Model(airport):
    ...             _ = pmq.build_regression("arr_delay ~ 1", pmq.load_flights()[:500].query("origin == @airport"))
    >>> pmq.coefficients(pmq.regression_of(pm.sample(model=both), "JFK"))  # doctest: +SKIP
    """
    prefix, groups = f"{name}::", {}
    for title in ("posterior", "prior", "constant_data", "observed_data", "log_likelihood"):
        if (group := get_group(idata, title)) is not None:
            own = group[[key for key in group.data_vars if str(key).startswith(prefix)]]
            groups[title] = own.rename(
                {key: str(key).removeprefix(prefix) for key in {*own.variables, *own.dims}}
            )
    if "regression_format" not in groups.get("constant_data", ()):
        raise ValueError(f"`idata` has no regression that was built inside `pm.Model({name!r})`.")
    statistics = get_group(idata, "sample_stats")
    return new_result(groups | ({} if statistics is None else {"sample_stats": statistics}))
