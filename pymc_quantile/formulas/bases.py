"""Transforms that learn from the fitted rows: centring, polynomials and splines.

What each learns is a dict of numbers, from which `evaluate` gives the same columns on any machine. Rows come as
distinct patterns, with ``sizes`` rows each.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy  # It loads `interpolate` on first use, which keeps our own import quick.
from scipy import sparse

from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats

Learned = dict[str, Any]
# Ruppert (2002) finds that a penalised spline gains nothing from more knots than these, or than a quarter of its rows.
_SMOOTH_KNOTS = 35
_MOST_COLUMNS = 200  # of one spline, whose set-up takes time that grows with their cube


def spline_basis(spline: Learned, x: Floats) -> sparse.csr_array:
    """The B-splines at x. Beyond their range they repeat if they are periodic, and otherwise go on straight."""
    knots, degree = np.array(spline["knots"]), spline["degree"]
    ends = knots[[degree, -degree - 1]]
    if spline["is_periodic"]:
        x = ends[0] + np.mod(x - ends[0], ends[1] - ends[0])
    inside = np.clip(x, *ends)
    splines = scipy.interpolate.BSpline(knots, np.eye(n_splines := len(knots) - degree - 1), degree)
    slopes = splines(ends, nu=1)
    # A spline that may bend at its ends is wild there, so it goes on along the chord of its outermost stretch.
    if spline.get("has_free_ends"):
        inwards = np.ptp(ends) / n_splines * np.array([1, -1])
        slopes = (splines(ends + inwards) - splines(ends)) / inwards[:, None]
    beyond = sparse.csr_array(np.column_stack([np.minimum(x - ends[0], 0), np.maximum(x - ends[1], 0)]))
    return sparse.csr_array(splines.design_matrix(inside, knots, degree) + beyond @ sparse.csr_array(slopes))


def evaluate(learned: Learned, x: Floats) -> Floats:
    coefficients = np.array(learned["coefficients"])
    if "knots" in learned:
        return spline_basis(learned, x) @ coefficients
    standard = (x - learned["centre"]) / learned["scale"]
    return np.vander(standard, len(coefficients), increasing=True) @ coefficients


def learned_by(name: str, learn: Callable[..., Any], x: Floats, sizes: Floats, **settings: Any) -> Learned:
    """What ``learn`` finds, in a form that JSON takes."""
    try:
        if not np.ptp(x):
            raise ValueError(f"every row has the value {x[0]:g}. Leave the term out.")
        return {key: np.asarray(part).tolist() for key, part in learn(x, sizes, **settings).items()}
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` cannot be set up: {error}") from None


def _center(x: Floats, sizes: Floats) -> Learned:
    return {"centre": np.average(x, weights=sizes), "scale": 1.0, "coefficients": [[0.0], [1.0]]}


def _scale(x: Floats, sizes: Floats) -> Learned:
    return _center(x, sizes) | {"scale": np.sqrt(np.cov(x, aweights=sizes, ddof=0))}


def _check_columns(x: Floats, n_columns: int, name: str = "df") -> None:
    n_distinct = len(np.unique(x))
    if check_whole(n_columns, name) > _MOST_COLUMNS:
        raise ValueError(f"`{name}` can be at most {_MOST_COLUMNS}. `s(x)` learns how smooth a curve is.")
    if n_distinct <= n_columns:
        raise ValueError(
            f"its {n_distinct} distinct values are too few for {n_columns} columns. Write `C(x)` for a value at "
            f"each, or `poly(x, {min(n_distinct - 1, 3)})`."
        )


def _poly(x: Floats, sizes: Floats, degree: int = 1, raw: bool = False) -> Learned:
    """Orthonormal over the rows, as in R."""
    _check_columns(x, degree, "degree")
    if raw:
        return {"centre": 0.0, "scale": 1.0, "coefficients": np.eye(degree + 1)[:, 1:]}
    powers = _scale(x, sizes) | {"coefficients": np.eye(degree + 1)}
    triangle = np.linalg.qr(evaluate(powers, x) * np.sqrt(sizes)[:, None], mode="r")
    return powers | {"coefficients": (np.linalg.inv(triangle) * np.sign(np.diag(triangle)))[:, 1:]}


def _centred(spline: Learned, x: Floats, sizes: Floats, center: bool) -> Learned:
    """With one column fewer, and each summing to 0 over the rows, so that the intercept stays free."""
    if not center:
        return spline
    totals = sizes @ spline_basis(spline, x) @ spline["coefficients"]
    rest = np.linalg.qr(totals[:, None], mode="complete")[0][:, 1:]
    return spline | {"coefficients": spline["coefficients"] @ rest}


def _inner_knots(x: Floats, ends: Sequence[float], df: Any, knots: Any, n_more: int, center: bool) -> Floats:
    """The user's knots, or else quantiles of the distinct values. There are ``n_more`` more splines than knots."""
    n_knots = np.size(knots) if df is None else check_whole(df, "df") + center - n_more
    if n_knots < 0:
        raise ValueError("give a larger `df`, such as `df=5`, or `knots=[...]`.")
    _check_columns(x, max(n_knots + n_more - 1, 1))
    if knots is None:
        inside = np.unique(x[(x >= ends[0]) & (x <= ends[1])])
        return np.quantile(inside, np.linspace(0, 1, n_knots + 2)[1:-1])
    knots = np.sort(np.ravel(knots).astype(np.float64))
    if n_knots != len(knots):
        raise ValueError("`df` does not match the knots. Give only one of the two.")
    if ((knots <= ends[0]) | (knots >= ends[1])).any():
        raise ValueError(f"its knots must lie inside the range of the values, {ends[0]:g} to {ends[1]:g}.")
    return knots


def _ends(x: Floats, lower_bound: float | None, upper_bound: float | None) -> tuple[float, float]:
    return x.min() if lower_bound is None else lower_bound, x.max() if upper_bound is None else upper_bound


def _bs(
    x: Floats,
    sizes: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    center: bool = True,
) -> Learned:
    if df is None and knots is None:
        raise ValueError("give `df`, such as `df=5`, or `knots=[...]`.")
    center = center if intercept is None else not intercept
    order, ends = check_whole(degree, "degree", 0) + 1, _ends(x, lower_bound, upper_bound)
    inner = _inner_knots(x, ends, df, knots, order, center)
    spline = {"knots": np.sort([*inner, *ends * order]), "degree": degree, "is_periodic": False}
    spline |= {"has_free_ends": degree > 1, "coefficients": np.eye(len(inner) + order)}
    # As in R, knots lie at quantiles of the rows, unless ties there would leave a column with nothing to show.
    if knots is None:
        ranked = np.argsort(x)
        through = np.cumsum(sizes[ranked])
        ranks = np.ravel([through - sizes[ranked], through - 1], "F")  # the first and last rank of each value
        usual = np.interp(np.linspace(0, 1, len(inner) + 2)[1:-1] * ranks[-1], ranks, x[ranked].repeat(2))
        if ((usual > ends[0]) & (usual < ends[1])).all():
            at_quantiles = spline | {"knots": np.sort([*usual, *ends * order])}
            basis = spline_basis(at_quantiles, x)
            if np.linalg.matrix_rank((basis.T @ basis).toarray()) == basis.shape[1]:
                spline = at_quantiles
    return _centred(spline, x, sizes, center)


def _through(knots: Floats, is_periodic: bool) -> Learned:
    """The natural or periodic cubic spline whose coefficients are its values at the knots."""
    values = np.eye(len(knots))
    if is_periodic:
        values = np.vstack([values[:-1, :-1], values[0, :-1]])
    ends = "periodic" if is_periodic else "natural"
    spline = scipy.interpolate.make_interp_spline(knots, values, bc_type=ends)
    return {"knots": spline.t, "degree": 3, "is_periodic": is_periodic, "coefficients": spline.c}


def _cr(
    x: Floats,
    sizes: Floats,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    center: bool = True,
) -> Learned:
    ends = _ends(x, lower_bound, upper_bound)
    inner = _inner_knots(x, ends, 10 if df is None and knots is None else df, knots, 2, center)
    return _centred(_through(np.r_[ends[0], inner, ends[1]], False), x, sizes, center)


def _one_period(x: Floats, period: Any, start: float) -> Floats:
    if not isinstance(period, int | float) or not 0 < period < np.inf:
        raise ValueError(f"`period` must be a positive number, in days for dates; got {period!r}.")
    return start + np.mod(x - start, period)


def _cc(
    x: Floats,
    sizes: Floats,
    period: Any = None,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    center: bool = True,
) -> Learned:
    start = x.min() if lower_bound is None else lower_bound
    x, ends = _one_period(x, period, start), (start, start + period)
    inner = _inner_knots(x, ends, 10 if df is None and knots is None else df, knots, 1, center)
    return _centred(_through(np.r_[start, inner, ends[1]], True), x, sizes, center)


def thin_plate(x: Floats, sizes: Floats, sites: Floats, vectors: Floats, center: bool) -> Learned:
    """Wood's (2003) basis, from leading eigenvectors of |s − t|³ over the sites. It is a natural cubic spline."""
    standard = evaluate(_scale(x, sizes), sites)
    line = np.column_stack([np.ones(len(sites)), standard])
    weights = vectors @ np.linalg.qr(vectors.T @ line, mode="complete")[0][:, 2:]
    spline = _through(sites, False)
    curves = spline["coefficients"] @ (np.abs(standard - standard.T) ** 3 @ weights)
    lengths = np.sqrt(np.average((spline_basis(spline, x) @ curves) ** 2, axis=0, weights=sizes))
    coefficients = np.hstack([curves / lengths, spline["coefficients"] @ line])
    return _centred(spline | {"coefficients": coefficients}, x, sizes, center)


def _tp(x: Floats, sizes: Floats, df: int = 10, center: bool = True) -> Learned:
    _check_columns(x, check_whole(df, "df", 3 - center) + center - 1)
    distinct = np.unique(x)
    sites = np.quantile(distinct, np.linspace(0, 1, min(len(distinct), _MOST_COLUMNS + 1)))
    values, vectors = np.linalg.eigh(np.abs(sites - sites[:, None]) ** 3)
    return thin_plate(x, sizes, sites, vectors[:, np.argsort(-np.abs(values))[: df + center]], center)


def smooth(x: Floats, sizes: Floats, period: Any = None, k: int | None = None) -> Learned:
    """A penalised cubic spline, less its straight part, as a sum of curves with independent normal coefficients.

    Their sum of squares is proportional to the integral of the squared second derivative. If each has a standard
    deviation of 1, so has the spline over the rows, on average.
    """
    is_periodic = period is not None
    distinct = np.unique(_one_period(x, period, x.min()) if is_periodic else x)
    if len(distinct) < 3:
        raise ValueError("a curve needs 3 distinct values. Write the column without `s()`.")
    if k is None:
        k = int(np.clip(sizes.sum() // 4, 3, _SMOOTH_KNOTS))
    k = min(check_whole(k, "k", 3), len(distinct), _MOST_COLUMNS)
    knots = np.quantile(distinct, np.linspace(0, 1, k))
    if is_periodic:
        knots = x.min() + np.linspace(0, period, k + 1)
    spline = _through(knots, is_periodic)
    # The second derivative is straight between knots, so Gauss's rule with two points is exact for its square.
    widths = np.diff(knots)
    points = knots[:-1] + widths * (0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))
    bends = scipy.interpolate.BSpline(spline["knots"], spline["coefficients"], 3)(points.ravel(), nu=2)
    _, roots, vectors = np.linalg.svd(bends * np.sqrt(np.tile(widths, 2))[:, None], full_matrices=False)
    line = np.column_stack([np.ones(k)] + ([] if is_periodic else [(knots - knots[0]) / widths.sum()]))
    curves = (vectors.T / roots.clip(1e-300))[:, : k - line.shape[1]]
    basis = spline_basis(spline, x)
    products = (basis.T @ sparse.diags_array(sizes / sizes.sum()) @ basis).toarray()
    products = spline["coefficients"].T @ products @ spline["coefficients"]
    curves -= line @ np.linalg.solve(line.T @ products @ line, line.T @ products @ curves)
    variances, turn = np.linalg.eigh(curves.T @ products @ curves)
    coefficients = spline["coefficients"] @ curves @ turn[:, ::-1] / np.sqrt(variances.sum())
    return spline | {"coefficients": coefficients, "centre": np.average(x, weights=sizes)}


LEARNERS: dict[str, Callable[..., Learned]] = {
    **{"center": _center, "scale": _scale, "standardize": _scale, "poly": _poly},
    **{"bs": _bs, "cr": _cr, "cc": _cc, "tp": _tp},
}
