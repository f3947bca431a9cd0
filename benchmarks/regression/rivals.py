"""Each method's answer: estimates and 90% intervals, of the coefficients and then of some rows' quantiles.

All are on the link's scale, as arrays of (estimate, lower, upper) by coefficients and rows. Beside it a method returns
its warnings, or its own seconds if it ran in another process.
"""

import functools
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import patsy
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

import pymc_quantile as pmq
from pymc_quantile.formulas.columns import read_new_rows
from pymc_quantile.results.regression.fitted import read_fitted

_RESAMPLES = 40


def _from_draws(draws):
    return np.array([draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0)])


def _arrays(table):
    layout, frame = table.layout, table.frame
    common = np.asarray(patsy.dmatrix(layout.formula.split(" + (")[0].split("~")[1], frame))
    values = frame["y"].to_numpy()
    return common, np.log(values) if layout.link == "log" else values


def fit_ours(table, tau, **options):
    layout = table.layout
    censoring = {"event": "event"} if layout.censored else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = pmq.regress(
            layout.formula, table.frame, tau, layout.link, cores=1, progressbar=False, **censoring, **options
        )
    return idata, [str(warning.message) for warning in caught]


def ours(table, tau, rows, seed):
    idata, messages = fit_ours(table, tau, draws=400, tune=20, chains=1, random_seed=seed)
    fitted = read_fitted(idata)
    [level] = fitted.select(None)
    at = fitted.design.at(read_new_rows(table.frame.iloc[rows], fitted.design)[0])
    return _from_draws(np.hstack([level.coefficients, level.quantiles(at)])), messages


def quantreg(table, tau, rows, seed):
    """statsmodels' QuantReg, with its own standard errors, or a bootstrap of the first factor's groups.

    It has no group effects, and takes a censored value as exact.
    """
    from statsmodels.regression.quantile_regression import QuantReg

    common, values = _arrays(table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = QuantReg(values, common).fit(tau)
        covariance = fitted.cov_params()
        if factor := next(iter(table.layout.group_scales), None):
            members, rng = list(table.frame.groupby(factor).indices.values()), np.random.default_rng(seed)
            picks = (
                np.concatenate([members[i] for i in rng.integers(len(members), size=len(members))])
                for _ in range(_RESAMPLES)
            )
            covariance = np.cov(
                [QuantReg(values[own], common[own]).fit(tau, p_tol=1e-3).params for own in picks],
                rowvar=False,
            )
    wanted = np.vstack([np.eye(common.shape[1]), common[rows]])
    margin = ndtri(0.95) * np.sqrt(np.einsum("ij,jk,ik->i", wanted, covariance, wanted))
    return wanted @ fitted.params + np.outer([0, -1, 1], margin), []


@functools.cache
def compiled_laplace(n_rows, n_common, group_sizes, censored):
    """The model of brms and Bambi: one scale, and normal effects that are not centred."""
    import nutpie

    with pm.Model() as model:
        values, tau = pm.Data("values", np.zeros(n_rows)), pm.Data("tau", 0.5)
        location = pt.dot(
            pm.Data("common", np.zeros((n_rows, n_common))), pm.Normal("beta", 0, 5, shape=n_common)
        )
        for index, size in enumerate(group_sizes):
            effects = pm.HalfNormal(f"scale_{index}", 1.5) * pm.Normal(f"offset_{index}", shape=size)
            location += effects[pm.Data(f"codes_{index}", np.zeros(n_rows, np.int32))]
        scale = pm.HalfNormal("scale", 1)
        residual = (values - location) / scale
        above, below = pt.maximum(residual, 0), pt.minimum(residual, 0)
        logs = pt.log(tau * (1 - tau) / scale) + (1 - tau) * below
        if censored:
            event = pm.Data("event", np.ones(n_rows))
            logs = event * logs + (1 - event) * pt.log1p(-tau * pt.exp((1 - tau) * below))
        pm.Potential("y", logs - tau * above)
    return nutpie.compile_pymc_model(model)


def fit_laplace(common, values, codes, event, tau, **options):
    """Draws of the coefficients, chains by draws by terms, and of each factor's effects. The first term is 1."""
    import nutpie

    centre, unit = values.mean(), values.std()
    means, widths = np.append(0, common[:, 1:].mean(axis=0)), np.append(1, common[:, 1:].std(axis=0))
    data = {"values": (values - centre) / unit, "tau": np.float64(tau), "common": (common - means) / widths}
    data |= {f"codes_{index}": own.astype(np.int32) for index, own in enumerate(codes)}
    data |= {} if event is None else {"event": event.astype(np.float64)}
    model = compiled_laplace(*common.shape, tuple(int(own.max()) + 1 for own in codes), event is not None)
    posterior = nutpie.sample(model.with_data(**data), cores=1, progress_bar=False, **options).posterior
    beta = unit * posterior["beta"].to_numpy() / widths
    beta[..., 0] += centre - beta @ means
    effects = [
        unit * (posterior[f"scale_{i}"] * posterior[f"offset_{i}"]).to_numpy() for i in range(len(codes))
    ]
    return beta, effects


def laplace_inputs(table):
    codes = [table.frame[factor].to_numpy() for factor in table.layout.group_scales]
    return *_arrays(table), codes, table.frame["event"].to_numpy() if table.layout.censored else None


def laplace(table, tau, rows, seed):
    common, _, codes, _ = inputs = laplace_inputs(table)
    [beta], effects = fit_laplace(*inputs, tau, draws=300, tune=200, chains=1, maxdepth=7, seed=seed)
    quantiles = beta @ common[rows].T + sum(
        part[0][:, own[rows]] for part, own in zip(effects, codes, strict=True)
    )
    return _from_draws(np.hstack([beta, quantiles])), []


def fit_gpboost(common, values, codes, tau):
    import gpboost

    options = {
        "likelihood": "quantile_regression",
        "likelihood_additional_param": tau,
        "num_parallel_threads": 1,
    }
    model = gpboost.GPModel(group_data=np.column_stack(codes), **options)
    model.fit(y=values, X=common)
    return model


def gpboost_mixed(table, tau, rows, seed):
    """GPBoost's mixed quantile model, for tables with groups. It takes a censored value as exact.

    Only its estimates are scored.
    """
    common, values, codes, _ = laplace_inputs(table)
    model = fit_gpboost(common, values, codes, tau)
    groups = np.column_stack(codes)[rows]
    quantiles = model.predict(group_data_pred=groups, X_pred=common[rows], predict_response=False)["mu"]
    return np.append(np.asarray(model.get_coef())[0], quantiles) + np.array([[0], [np.nan], [np.nan]]), []


_QGAM = """
suppressMessages(library(qgam))
given <- commandArgs(TRUE)
table <- read.csv(given[1])
seconds <- system.time(capture.output(fit <- qgam(list(y ~ s(x, k = 20), ~ s(x)), table, as.numeric(given[2]))))
found <- predict(fit, table, se.fit = TRUE)
write.csv(data.frame(found$fit, found$se.fit, seconds[[1]]), given[1], row.names = FALSE)
"""


def qgam(table, tau, rows, seed):
    """R's qgam, with a smooth model of the variance, which it needs for honest bands. `Rscript` must be on the path."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        table.frame.to_csv(path, index=False)
        subprocess.run(["Rscript", "-e", _QGAM, path, str(tau)], check=True, capture_output=True)
        estimate, error, seconds = np.loadtxt(path, delimiter=",", skiprows=1)[rows].T
    return estimate + np.outer([0, -1, 1], ndtri(0.95) * error), seconds[0]


METHODS = {"regress": ours, "QuantReg": quantreg, "Laplace": laplace, "GPBoost": gpboost_mixed, "qgam": qgam}


def suits(method, table):
    """Whether a method can fit a table at all."""
    has_smooth, has_groups = "~ s(" in table.layout.formula, bool(table.layout.group_scales)
    by_method = {
        "regress": True,
        "GPBoost": has_groups and not has_smooth,
        "qgam": has_smooth and not has_groups,
    }
    return by_method.get(method, not has_smooth)
