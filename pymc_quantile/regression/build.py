"""The regression as a PyMC model. It has the posterior that core/regression/density.py compiles."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import Distribution, Table, TensorLike
from pymc_quantile.compat import Result, get_group, new_result
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit
from pymc_quantile.distributions.conditional_quantile import observe_rows
from pymc_quantile.formulas.columns import read_new_rows
from pymc_quantile.formulas.design import Design, Matrices
from pymc_quantile.formulas.names import by_term, variable_name
from pymc_quantile.idata.regression_record import read_table_of
from pymc_quantile.idata.regression_table import Link
from pymc_quantile.regression.assembly import variables_of
from pymc_quantile.regression.model import LevelModel
from pymc_quantile.regression.priors import columns_of
from pymc_quantile.regression.sampling import find_coordinates
from pymc_quantile.regression.specification import Specification, check_keywords, specify
from pymc_quantile.residuals.smoother import Factor


def _data(design: Design, at: Matrices) -> dict[str, np.ndarray]:
    """The design's columns that are not constant. That of a plain covariate `x` is the column itself, `x_data`."""
    data = {term: own for term, own in by_term(design, at.common).items() if term != "Intercept"}
    data |= {term: at.bases[term] @ own for term, own in design.smooths.items()}
    data |= {f"{factor}__factor": codes for factor, codes in at.codes.items()}
    data |= {term: own for term, own in zip(design.group_terms, at.slopes.T, strict=True) if term[:2] != "1|"}
    data |= {"offset__sum": at.offset} if design.state["offsets"] else {}
    return {variable_name(f"{name}_data"): values for name, values in data.items()}


class _Rows:
    """The design at the model's present rows, as tensors."""

    def __init__(self, design: Design, at: Matrices) -> None:
        data = {name: pm.Data(name, values) for name, values in _data(design, at).items()}
        ones = pt.ones(next(iter(data.values())).shape[0] if data else len(at.offset))

        def column(name: str, default: Any = ones) -> TensorVariable:
            return data.get(variable_name(f"{name}_data"), default)

        def joined(terms: Any) -> TensorVariable:
            return pt.concatenate(
                [own if own.ndim == 2 else own[:, None] for own in map(column, terms)], axis=1
            )

        self.common = joined(design.common_terms)
        self.columns = joined([*design.common_terms, *design.smooths])
        self.offset = column("offset__sum", 0.0)
        self.curves = {term: column(term) for term in design.smooths}
        self.factors = {
            term: Factor(column(f"{factor}__factor"), column(term))
            for term, factor in design.group_terms.items()
        }

    def predictor(
        self, coefficients: TensorVariable, effects: dict[str, TensorVariable], suffix: str
    ) -> TensorVariable:
        total = self.offset + pt.dot(self.common, coefficients)
        total += sum(pt.dot(own, effects[term + suffix]) for term, own in self.curves.items())
        return total + sum(
            effects[term + suffix][codes] * slopes for term, (codes, slopes) in self.factors.items()
        )


def _normal(mean: TensorVariable, width: TensorVariable, size: TensorVariable) -> TensorVariable:
    return pm.Normal.dist(mean, width, size=size)


def _at_zero(variable: TensorVariable, *_: TensorVariable) -> TensorVariable:
    return pt.zeros_like(variable)


def _near(name: str, near: Floats, unit: TensorLike, scale: TensorLike) -> TensorVariable:
    """Normal about 0. So that chains start well, its free variable is 0 at ``near``, and counts in ``unit``."""
    # An `initval` would do the same, but `pm.do` refuses a model that has one.
    raw = pm.CustomDist(
        variable_name(name), -near / unit, scale / unit, dist=_normal, support_point=_at_zero, shape=len(near)
    )
    return near + unit * raw


def _correlated(name: str, mean: Floats, root: Floats, near: Floats, weighted: Floats) -> TensorVariable:
    """A normal of precision rootᵀ root, along axes on which the ``weighted`` columns are independent too."""
    loadings = np.linalg.inv(root)
    _, lengths, axes = np.linalg.svd(weighted @ loadings, full_matrices=False)
    standard = _near(name, axes @ root @ (near - mean), 1 / np.hypot(1, lengths), 1.0)
    return mean + pt.sum(loadings @ axes.T * standard, axis=1)


def _given(name: str, dist: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    return pm.modelcontext(None).register_rv(change_dist_size(dist, shape), variable_name(name))


def _coefficients(model: LevelModel, design: Design, suffix: str, weighted: Floats) -> TensorVariable:
    priors = model.priors
    common = pt.zeros(len(priors.mean))
    given = {term: columns_of(term, design) for term in priors.others if term not in priors.scales}
    if len(normal := np.setdiff1d(np.arange(len(priors.mean)), np.concatenate([[], *given.values()]))):
        prior = priors.mean[normal], priors.root[np.ix_(normal, normal)]
        near = model.pilot.coefficients[normal]
        common = common[normal].set(_correlated(f"common_offset{suffix}", *prior, near, weighted[:, normal]))
    for term, columns in given.items():
        common = common[columns].set(_given(f"{term}_prior{suffix}", priors.others[term], columns.shape))
    return common


def _write_level(
    spec: Specification, model: LevelModel, rows: _Rows, suffix: str
) -> dict[str, TensorVariable]:
    """One level's variables and likelihood. Returns those that a result holds, by name."""
    table, design, pilot, priors = spec.table, spec.table.design, model.pilot, model.priors
    start = model.density.anchor
    coordinates = find_coordinates(model, start[None])
    found: dict[str, TensorVariable] = {}

    def effects(part: str, scale: TensorVariable) -> TensorVariable:
        """As in the kernels, each is centred as far as its rows inform it."""
        own, usual = model.parts[part], pilot.scales[part]
        pooled = 1 / (1 + coordinates.information[own] * usual**2)
        unit = usual * np.sqrt(pooled) * (scale / usual) ** pooled
        return _near(f"{part}_offset{suffix}", start[own] * (1 - pooled), unit, scale)

    for term, width in priors.scales.items():
        prior = priors.others.get(term, pm.HalfNormal.dist(width))
        found[f"{term}_sigma"] = scale = _given(f"{term}_sigma{suffix}", prior, ())
        if term in design.smooths:
            found[term] = effects(term, scale)
            continue
        angle = pm.Uniform(variable_name(f"{term}_angle{suffix}"), 0, np.pi / 2)
        found[f"{term}_shift_sigma"] = scale * pt.cos(angle)
        found[f"{term}_shift"] = effects(f"{term}_shift", scale * pt.cos(angle))
        found[term] = found[f"{term}_shift"] + effects(f"{term}_tilt", scale * pt.sin(angle))

    information = model.by_pattern(model.predictors(start))[2] / pilot.curves.scale**2
    weighted = design.matrices.common * np.sqrt(information)[:, None]
    coefficients = _coefficients(model, design, suffix, weighted)
    curves = pilot.residuals.curves(rows.columns, list(rows.factors.values()), pt)
    if design.group_terms:
        for term, near in pilot.smooths.items():
            unit = (coordinates.information[model.parts[term]] + pilot.scales[term] ** -2) ** -0.5
            found[f"{term}_shift"] = _near(f"{term}_shift_offset{suffix}", 0 * near, unit, pilot.scales[term])
        nothing = 0 * priors.mean
        found["common_shift"] = _correlated(
            f"common_shift_offset{suffix}", nothing, priors.default_root, nothing, weighted
        )
    shift = rows.predictor(found["common_shift"], found, "_shift") if design.group_terms else rows.offset
    name = variable_name(
        (table.value_name if table.link == "identity" else f"log({table.value_name})") + suffix
    )
    ties = table.ties if table.link == "identity" else None
    quantile = rows.predictor(coefficients, found, "")
    observed = pilot.discounted(spec.widened)
    leverages = (pilot.leverages / spec.rows.sizes)[spec.rows.pattern] * spec.rows.weight
    observe_rows(name, quantile, pilot.residuals.tau, curves, observed, shift, ties, leverages)
    return by_term(design, coefficients) | {variable_name(name): own for name, own in found.items()}


def write_model(spec: Specification) -> None:
    """Into the present model. If that has a name, the dimensions get its prefix, as the variables do."""
    model, design = pm.modelcontext(None), spec.table.design
    levels = [spec.model_at(tau) for tau in spec.tau.ravel().tolist()]
    seen, parts, coords = variables_of(design)
    record = spec.record([(level.pilot.residuals, level.priors) for level in levels])
    coords |= {str(dim): record[dim].to_numpy() for dim in record.dims} | (
        {"tau": spec.tau} if spec.tau.ndim else {}
    )
    model.add_coords({model.name_for(dim): labels for dim, labels in coords.items()})
    rows = _Rows(design, design.matrices.take(spec.rows.pattern))
    found = [
        _write_level(spec, level, rows, f"_{place}" * spec.tau.ndim) for place, level in enumerate(levels)
    ]
    for name, dims in (seen | parts).items():
        values = pt.stack([level[name] for level in found]) if spec.tau.ndim else found[0][name]
        if model.name_for(name) not in model.named_vars:
            pm.Deterministic(
                name, values, dims=list(map(model.name_for, ["tau"] * spec.tau.ndim + dims)) or None
            )
    for part in record.data_vars.values():
        constant = pt.constant(part.to_numpy(), name=model.name_for(part.name))
        model.register_data_var(constant, dims=tuple(map(model.name_for, part.dims)))


def build_regression(
    formula: str,
    frame: Table,
    tau: ArrayLike = 0.5,
    link: Link = "identity",
    *,
    priors: Mapping[str, Distribution] | None = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    **options: Any,
) -> pm.Model:
    """The model that `regress` samples, to extend and to pass to ``pm.sample``.

    Parameters
    ----------
    formula, frame, tau, link, priors, memory_limit
        As for `regress`.
    **options
        The keywords of `tabulate` for censoring and weights.

    Returns
    -------
    pymc.Model
        Each term is a variable under its own name, such as ``model["age"]``. The rows are an observed
        `ConditionalQuantile`, on the link's scale. The result of sampling it works wherever that of `regress` does.

    See Also
    --------
    regress, regression_data, build_model

    Examples
    --------
    >>> import pymc as pm, pymc_quantile as pmq
    >>> with pmq.build_regression("arr_delay ~ origin", pmq.load_flights()) as model:
    ...     at_jfk = pm.Deterministic("at_jfk", model["Intercept"] + model["origin"][0])
    """
    check_keywords("build_regression", options, inspect.signature(build_regression).parameters)
    if options.get("cluster") is not None:
        raise TypeError(
            "`regress` widens the draws for `cluster` after sampling, which a model cannot do. Use `regress`, or give "
            "the clusters a group term, `(1|cluster)`."
        )
    spec = specify(formula, frame, tau, link, priors, memory_limit, options)
    with pm.Model.get_context(error_if_none=False) or pm.Model() as model:
        write_model(spec)
    return model


def stored_record(model: pm.Model) -> xr.Dataset:
    """The record that a model hands on to its results."""
    if not isinstance(model, pm.Model) or model.name_for("regression_format") not in model.named_vars:
        raise TypeError("`model` must be what `build_regression` returned.")
    dims = model.named_vars_to_dims
    arrays = {
        model.name_of(name): (list(map(model.name_of, dims[name])), model[name].data)
        for name in model.named_vars
        if name.startswith(model.name_for("regression_")) and isinstance(model[name], pt.TensorConstant)
    }
    return xr.Dataset(
        arrays, {"regression_settings_dim": list(model.coords[model.name_for("regression_settings_dim")])}
    )


def regression_data(model: pm.Model, new_data: Table) -> dict[str, np.ndarray]:
    """What ``pm.set_data`` needs to move a model from `build_regression` to other rows.

    Parameters
    ----------
    model : pymc.Model
        From `build_regression`.
    new_data : table
        Rows with the formula's columns, in groups that were fitted.

    Returns
    -------
    dict
        The columns of the design, by the names of the model's data.

    See Also
    --------
    build_regression, predict

    Examples
    --------
    >>> import pymc as pm, pymc_quantile as pmq
    >>> with pmq.build_regression("arr_delay ~ origin", pmq.load_flights()[:500]) as model:
    ...     pm.set_data(pmq.regression_data(model, {"origin": ["JFK", "LGA"]}))
    """
    design = read_table_of(stored_record(model)).design
    at = design.at(read_new_rows(new_data, design)[0])
    for factor, codes in at.codes.items():
        if codes.max() >= len(design.groups[factor]):
            raise ValueError(
                f"`new_data` has a group of `{factor}` that was not fitted. For new groups use `predict`."
            )
    return _data(design, at)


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
