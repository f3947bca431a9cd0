"""Coverage and error on simulated tables. The slow rivals get a share of the tables, and all rivals are cached."""

import itertools
import tempfile
import time
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.regression import designs, hard_designs, rivals

LEVELS = (0.1, 0.5, 0.9)
_N_ROWS = 100
OTHERS = {make.__name__: (make, levels) for make, levels in (hard_designs.HARD | hard_designs.CURVES).items()}
LAYOUTS = [*designs.LAYOUTS, *OTHERS]
# Nothing in the model or the pilot was chosen by its coverage or its error on these.
HELD_OUT = ("crossed", "trend", "many_rows", "wide_humps", "small_tail_groups", "spurt", "changing_spread")
# One replicate of a hard design or a curve is this many tables at each of its levels.
_TABLES = 15
_TABLES_FOR_SLOW_RIVALS = 4


def _timed(method, table, tau, rows, seed):
    started = time.process_time()
    answer, notes = rivals.METHODS[method](table, tau, rows, seed)
    if isinstance(notes, float):
        return answer, notes, False
    return answer, time.process_time() - started, any("does not fit" in text for text in notes)


def _cached(method, table, tau, rows, seed):
    if method == "regress":
        return _timed(method, table, tau, rows, seed)
    key = zlib.crc32(table.frame.to_numpy(float).tobytes())
    path = Path(tempfile.gettempdir(), "pymc_quantile_regression", f"{method}-{key}-{tau}.npz")
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.savez(path, *_timed(method, table, tau, rows, seed))
    with np.load(path) as saved:
        return [own[()] for own in saved.values()]


def _scores(answer, coefficients, quantiles):
    truth = np.array([*coefficients.values(), *quantiles])
    estimate, lower, upper = answer[:, [*range(len(coefficients)), *range(-len(quantiles), 0)]]
    covered = np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
    squares, first_row = (estimate - truth) ** 2, len(coefficients)
    scores = {"quantiles covered": covered[first_row:].mean(), "quantiles mse": squares[first_row:].mean()}
    if coefficients:
        scores |= {"coefficients covered": covered[:first_row].mean()}
        scores |= {"intercept mse": squares[0], "slopes mse": squares[1:first_row].mean()}
    if "null" in coefficients:
        scores["false effects"] = 1 - covered[first_row - 1]
    return scores


def _cases(layout, replicates):
    """Each table with its description, its seed, and whether the slow rivals get it."""
    if layout in OTHERS:
        make, levels = OTHERS[layout]
        for tau, replicate in itertools.product(levels, range(replicates * _TABLES)):
            case = {"layout": layout, "tau": tau, "replicate": replicate}
            seed = zlib.crc32(repr(case).encode())
            yield make(np.random.default_rng(seed), tau), case, seed, replicate < _TABLES_FOR_SLOW_RIVALS
        return
    kinds = enumerate(designs.ERRORS), enumerate(designs.ACTIONS), range(replicates), enumerate(LEVELS)
    for (i, error), (j, action), replicate, (k, tau) in itertools.product(*kinds):
        case = {"layout": layout, "errors": error, "action": action, "tau": tau, "replicate": replicate}
        seed = zlib.crc32(repr(case).encode())
        # A Latin square: each pair of errors, action and level meets the slow rivals equally often.
        yield (
            designs.simulate(layout, error, action, seed),
            case,
            seed,
            not replicate and (i + j + k) % 3 == 0,
        )


def run(layouts, replicates, methods, quick=False):
    """If ``quick``, the usual layouts have only the third of their tables that the slow rivals get."""
    records = []
    for table, case, seed, is_shared in itertools.chain(*(_cases(layout, replicates) for layout in layouts)):
        if quick and not is_shared and case["layout"] not in OTHERS:
            continue
        rows = np.linspace(0, len(table.frame) - 1, _N_ROWS).astype(int)
        coefficients, quantiles = table.truth(case["tau"])
        for method in methods:
            is_quick = method == "regress" or (method == "QuantReg" and not table.layout.group_scales)
            if rivals.suits(method, table) and (is_quick or is_shared):
                answer, seconds, warned = _cached(method, table, case["tau"], rows, seed)
                marks = {"seed": seed, "method": method, "seconds": seconds, "warned": warned}
                records.append(case | marks | _scores(answer, coefficients, quantiles[rows]))
    return pd.DataFrame(records)


def _kind(layout):
    return (
        "usual"
        if layout in designs.LAYOUTS
        else "hard"
        if OTHERS[layout][0] in hard_designs.HARD
        else "curves"
    )


def report(records):
    """Tables of our coverage, and of each rival beside us on the tables that it was given."""
    records = records.assign(kind=records["layout"].map(_kind))
    rates = [
        name
        for name in ("coefficients covered", "quantiles covered", "false effects", "warned")
        if name in records
    ]
    ours = records[records["method"] == "regress"].assign(all="all")
    ours["held out"] = np.where(ours["layout"].isin(HELD_OUT), "held out", "tuning")
    splits = [by for by in ("all", "kind", "held out", "layout", "errors", "action") if by in ours]
    parts = [ours.groupby(by, sort=False) for by in splits]
    tables = [pd.concat((100 * part[rates].mean()).assign(fits=part.size()) for part in parts).round(1)]
    errors = [name for name in records if name.endswith("mse")]
    for method, theirs in records[records["method"] != "regress"].groupby("method", sort=False):
        both = [
            own.groupby(["kind", "layout"], sort=False)
            for own in (theirs, ours[ours["seed"].isin(theirs["seed"])])
        ]
        ratios = np.sqrt(both[1][errors].mean() / both[0][errors].mean())
        table = (100 * both[0][rates[:2]].mean()).join(
            ratios.rename(columns=lambda name: name[:-3] + "RMSE, ours/theirs")
        )
        table = table.assign(seconds=both[0]["seconds"].median(), fits=both[0].size())
        tables += [
            table.rename_axis(columns=method).round(2),
            table.groupby("kind", sort=False).mean().round(2),
        ]
    return "\n\n".join(table.to_string() for table in tables)
