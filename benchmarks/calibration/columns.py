"""Groups made of several columns, and groups whose size matters, beside a fit that ignores both."""

import itertools
import zlib

import numpy as np
import pandas as pd
from scipy import stats

import pymc_quantile as pmq

EFFECT = 0.6
# The numbers of categories besides the arm, whether the second is nested in the first, and their effects' sd.
LAYOUTS = {
    "60 like centres": ((60,), False, 0.0),
    "60 centres": ((60,), False, 0.7),
    "20 centres": ((20,), False, 0.7),
    "8 centres by 5 months": ((8, 5), False, 0.5),
    "5 centres in each of 8 regions": ((8, 5), True, 0.5),
}
KINDS = ("shift", "no effects", "upper tail", "ratio")


def simulate(layout, n_rows, kind, tau, rng):
    """The table, and each group's true quantile, sorted by its columns with the arm last."""
    sizes, is_nested, spread = LAYOUTS[layout]
    groups = pd.DataFrame(itertools.product(*map(range, sizes), (0, 1)), columns=[*"ab"[: len(sizes)], "arm"])
    if is_nested:
        groups["b"] += sizes[1] * groups["a"]
    shift = sum(rng.normal(0, spread, len(groups))[groups[name]] for name in groups.columns[:-1])
    arm = groups["arm"].to_numpy()
    if kind == "no effects":
        shift = rng.normal(0, 0.5, len(groups))

    def quantile(u):
        error = stats.gumbel_r.ppf(u)
        if kind == "upper tail":
            return shift + error + EFFECT * arm * np.maximum(error, 0) / 2
        if kind == "ratio":
            return np.exp(shift + stats.norm.ppf(u) + EFFECT * arm) ** 0.5
        return shift + error + EFFECT * arm * (kind == "shift")

    values = quantile(rng.random((n_rows, len(groups))))
    return pd.concat([groups] * n_rows).assign(y=values.ravel()), quantile(tau)


def _draws(frame, group, tau, seed):
    options = {"draws": 500, "chains": 1, "cores": 1, "random_seed": seed, "progressbar": False}
    idata = pmq.fit(frame, "y", group, tau, **options)
    return idata["posterior"]["beta"].to_numpy()[0], pmq.summary(idata, ci_prob=0.9)


def run_table(layout, n_rows, kind, tau, replicate):
    rng = np.random.default_rng([zlib.crc32(f"{layout}{kind}".encode()), n_rows, replicate])
    frame, truth = simulate(layout, n_rows, kind, tau, rng)
    draws, table = _draws(frame, list(frame.columns[:-1]), tau, replicate)
    effect, true_effect = (draws[:, 1::2] - draws[:, ::2]).mean(axis=1), (truth[1::2] - truth[::2]).mean()
    lower, upper = np.quantile(effect, [0.05, 0.95])
    _, alike = _draws(frame, np.tile(range(len(truth)), n_rows), tau, replicate)
    return {
        **{"kind": kind, "layout": layout, "rows": n_rows, "tau": tau},
        "effect": np.median(effect),
        "true effect": true_effect,
        "effect covered": lower <= true_effect <= upper,
        "groups covered": ((table["lower"] <= truth) & (truth <= table["upper"])).mean(),
        "squared error": ((table["mean"] - truth) ** 2).mean(),
        "as if alike": ((alike["mean"] - truth) ** 2).mean(),
    }


def run_sizes(n_small, replicate):
    """Eight small groups lie 0.6 sd above forty large ones."""
    rng, group = np.random.default_rng([8, replicate]), np.repeat(range(48), [500] * 40 + [n_small] * 8)
    centre = rng.normal(EFFECT * (np.arange(48) >= 40), 0.1)
    _, table = _draws({"y": rng.normal(centre[group])}, group, 0.5, replicate)
    covered = ((table["lower"] <= centre) & (centre <= table["upper"])).iloc[40:].mean()
    return {
        "kind": "size",
        "layout": "8 small groups",
        "rows": n_small,
        "tau": 0.5,
        "groups covered": covered,
    }


def run(replicates, kinds=KINDS, layouts=tuple(LAYOUTS)):
    designs = itertools.product(layouts, (5, 20), kinds, (0.5, 0.9), range(replicates))
    sizes = itertools.starmap(run_sizes, itertools.product((5, 20), range(replicates)))
    return pd.DataFrame([*itertools.starmap(run_table, designs), *sizes]).astype({"effect covered": float})


def score(rows, by=("kind", "layout", "rows", "tau")):
    """The means, and the groups' RMSE over that of a fit that takes them to be all alike."""
    means = rows.groupby(list(by), sort=False).mean(numeric_only=True)
    means["error ratio"] = np.sqrt(means.pop("squared error") / means.pop("as if alike"))
    return means.reset_index()
