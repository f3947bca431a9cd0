"""A regression in format 4, which cut one learned distribution at the quantile and rescaled its two sides.

It kept only its formula and its table. Its bases are learned again, and its columns are those that its posterior has,
whether or not they were of full rank.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.linalg import eigsh

from pymc_quantile.core.compiled import Floats
from pymc_quantile.formulas import bases
from pymc_quantile.formulas.coding import describe_common, describe_varying, products
from pymc_quantile.formulas.design import Design, Matrices
from pymc_quantile.formulas.expressions import Evaluator, Part, arguments_of, evaluate_part
from pymc_quantile.formulas.formula import COMPARISONS, Formula, Node, Term, term_name
from pymc_quantile.formulas.names import variable_name
from pymc_quantile.idata.regression_table import Level

# The group that holds the draws of gaps and spreads.
SHAPE_GROUP = "posterior_shape"
# How widely the density's jump at the quantile was rounded off.
_ROUNDING = 0.8
_THIN_PLATE_REFUSAL = (
    "This result was saved without the basis of its `tp()` term, whose signs differ between processors, so it "
    "cannot answer at new rows. Fit it again."
)


def current_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Only the first letter of a column's type was saved, and the rows of a point mass were censored already."""
    types = {"b": "bool", "f": "float64", "i": "int64", "u": "int64"}
    floor = -np.inf if settings["floor"] is None else settings["floor"]
    ceiling = np.inf if settings["ceiling"] is None else settings["ceiling"]
    numbers = {name: types.get(kind, kind) for name, kind in settings["numbers"].items()}
    ties = [settings["origin"], settings["step"], floor, ceiling, True]
    return settings | {"numbers": numbers, "ties": ties}


def with_current_names(group: xr.Dataset) -> xr.Dataset:
    """Format 4 let a name start with a sign."""
    return group.rename({name: variable_name(str(name)) for name in {*group.variables, *group.dims}})


def _is_logical(node: Node) -> bool:
    if node.kind == "brackets" or (node.kind == "operator" and node.text in ("+", "*")):
        return all(map(_is_logical, node.children))
    return node.kind == "operator" and node.text in (*COMPARISONS, "|")


def _as_it_was_read(node: Node) -> Node:
    """A sum of comparisons was their `or`, and `maximum` and `minimum` saw only two arguments."""
    node = node._replace(children=tuple(map(_as_it_was_read, node.children)))
    if node.kind == "operator" and node.text == "+" and len(node.children) == 2 and _is_logical(node):
        return Node("brackets", "", (node._replace(text="|"),))
    if node.kind == "call" and node.text.endswith(("maximum", "minimum")):
        return node._replace(children=node.children[:2])
    return node


def _thin_plate(x: Floats, sizes: Floats, df: int = 10, center: bool = True) -> bases.Learned:
    """With the very arithmetic of format 4, so that the same processor finds the same signs."""
    rows = np.repeat(x, sizes.astype(np.int64))
    shift = np.mean(rows)
    scale = np.sqrt(np.mean((rows - shift) ** 2))
    sites = np.unique((rows - shift) / scale)
    if len(sites) > 2000:
        sites = np.sort(np.random.RandomState(1).choice(sites, 2000, replace=False))
    kernel, rank = np.abs(sites[:, None] - sites) ** 3 / 12, df + center
    if rank >= len(sites) // 2 or len(sites) <= 200:
        values, vectors = np.linalg.eigh(kernel)
    else:
        values, vectors = eigsh(kernel, k=rank, which="LM", v0=np.ones(len(sites)))
    leading = vectors[:, np.argsort(np.abs(values))[::-1][:rank]]
    return bases.thin_plate(x, sizes, shift + scale * sites, leading, center)


def _common_term(term: Term, parts: dict[Node, Part], saved: xr.DataArray) -> dict[str, Any]:
    """The coding of the term's factors whose categories are nearest to the saved ones."""
    dim = next((dim for dim in saved.coords if str(dim).endswith("_dim")), None)
    categories = set() if dim is None else set(np.ravel(saved[dim]).tolist())
    factors = [part for part in term if parts[part].reduced is not None]
    choices = [own for size in range(len(factors) + 1) for own in itertools.combinations(factors, size)]
    candidates = [describe_common(term, products(term, parts, reduced), parts) for reduced in choices]
    return min(candidates, key=lambda own: len(set(own["categories"] or ()) ^ categories))


def design_state(formula: str, patterns: pd.DataFrame, stored: xr.Dataset, posterior: Any) -> dict[str, Any]:
    read, counts = Formula(formula), stored["regression_sizes"].to_numpy().astype(np.float64)
    rows = Evaluator(patterns, {}, counts)
    meant = {part: _as_it_was_read(part) for part in read.parts}
    plates = [node for part in meant.values() for node in part.walk() if node.calls("tp")]
    for node in plates:
        given = arguments_of(node, ["x", "df", "center"])
        x = rows.vector(given.pop("x"))
        settings = {key: rows.setting(own) for key, own in given.items()}
        rows.learned[node.source] = bases.learned_by(node.name, _thin_plate, x, counts, **settings)
    parts = {part: evaluate_part(rows, own) for part, own in meant.items()}

    # An interaction with no main effects brought a term for some of its parts.
    terms: dict[str, Term] = {}
    for term in read.common:
        within = (own for size in range(1, len(term)) for own in itertools.combinations(term, size))
        for own in (*(own for own in within if own not in read.common), term):
            if (name := variable_name(term_name(own) or "Intercept")) in posterior:
                terms.setdefault(name, own)
    common = [_common_term(term, parts, posterior[name]) for name, term in terms.items()]
    slopes = [(column, factor) for term, factor in read.varying for column in products(term, parts, ())]
    varying = [describe_varying(column, factor, parts) for column, factor in slopes]
    varying = [term for term in varying if variable_name(term["name"]) in posterior]
    sources = {part.source: own.source for part, own in meant.items()}
    for column in [own for term in common for own in term["columns"]] + [term["column"] for term in varying]:
        column[:] = [[sources[source], place] for source, place in column]
    offsets = [own.source for own in meant.values() if own.calls("offset")]
    state = {"learned": rows.learned, "common": common, "varying": varying, "offsets": offsets, "smooths": []}
    return state | ({"refusal": _THIN_PLATE_REFUSAL} if plates else {})


class _CutLaw(NamedTuple):
    saved: Floats  # the distribution function, at nodes that are evenly spaced in z / (1 + |z|)
    tau: float
    quantile: Floats
    gap: Floats
    spread: Floats

    def _rank(self, z: Floats) -> Floats:
        nodes = np.linspace(-1, 1, len(self.saved))
        return np.interp(np.sign(z) * (1 - 1 / (1 + np.abs(z))), nodes, self.saved)

    def _residual(self, rank: Floats | float) -> Floats:
        node = np.asarray(np.interp(rank, self.saved, np.linspace(-1, 1, len(self.saved))))
        return node / np.maximum(1 - np.abs(node), 0.25 / (len(self.saved) - 1))

    def _cut(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The kink, the half-width of its rounding, the slope below it, and the change of slope."""
        tau = self.tau
        kink = np.clip(self._rank(self._residual(tau) + self.gap), 1e-12, 1 - 1e-12)
        share = _ROUNDING * tau * (1 - tau) / (tau * (1 - tau) + np.abs(kink - tau))
        turn = (kink - tau) / (1 - share / 4) / (kink * (1 - kink))
        return kink, share * kink * (1 - kink), 1 - turn * (1 - kink), turn

    def cdf(self, values: Floats) -> Floats:
        kink, half, below, turn = self._cut()
        rank = self._rank((values - self.quantile) / self.spread + self.gap + self._residual(self.tau))
        turned = np.clip((rank - kink) / (2 * half) + 0.5, 0, 1)
        return below * rank + turn * (half * turned**2 + np.maximum(rank - kink - half, 0))

    def inverse(self, ranks: Floats) -> Floats:
        kink, half, below, turn = self._cut()
        start, end = below * (kink - half), below * (kink + half) + turn * half
        within = np.clip(ranks, start, end) - start
        rank = np.minimum(ranks, start) / below + np.maximum(ranks - end, 0) / (below + turn)
        rank = rank + 2 * within / (below + np.sqrt(below**2 + turn * within / half))
        return self.quantile + self.spread * (self._residual(rank) - self.gap - self._residual(self.tau))


class _CutLevel(Level):
    def law(self, at: Matrices, quantiles: Floats | None = None) -> Any:
        # The spread's columns may have ones added, and the logarithm of a line that is held within limits.
        saved, unit, (adds_ones, line, limits), suffix, groups = self.residuals
        columns = np.column_stack([np.ones(len(at.common)), at.common]) if adds_ones else at.common
        if line:
            columns = np.column_stack([columns, np.log(np.clip(columns @ line, limits[0], limits[1]))])
        gap, log_spread = (self.draws(f"shape_{part}{suffix}") @ columns.T for part in ("gap", "spread"))
        for place, (factor, codes) in enumerate(at.codes.items()):
            name = _spread_name(factor, suffix)
            if f"{name}_sigma" in self.variables:
                distinct, position = np.unique(codes, return_inverse=True)
                spreads = self.draws(f"{name}_sigma") * self.scores(distinct, 3 * place + 2)
                if name in self.variables:
                    own = pd.Index(groups[name]).get_indexer(pd.Index(distinct))
                    spreads[:, own >= 0] = self.draws(name)[:, own[own >= 0]]
                log_spread = log_spread + spreads[:, position]
        quantiles = self.quantiles(at) if quantiles is None else quantiles
        return _CutLaw(saved, self.tau, quantiles, gap, unit * np.exp(log_spread))


def _spread_name(factor: str, suffix: str) -> str:
    return variable_name(f"shape_spread|{factor}") + suffix


def _prior_variables(drawn: Floats, design: Design, suffix: str) -> dict[str, Floats]:
    """The columns are the coefficients, the gaps, the spreads, and the scales of group terms and of spreads."""
    scales = [*map(variable_name, design.group_terms), *(_spread_name(own, suffix) for own in design.groups)]
    common, of_shape, of_scales = np.split(drawn, [len(design.labels), drawn.shape[1] - len(scales)], axis=1)
    found = {variable_name(term): common[:, own.columns] for term, own in design.common_terms.items()}
    found[f"shape_gap{suffix}"], found[f"shape_spread{suffix}"] = np.split(of_shape, 2, axis=1)
    return found | {f"{name}_sigma": of_scales[:, [place]] for place, name in enumerate(scales)}


def read_levels(
    stored: xr.Dataset, settings: dict[str, Any], design: Design, parts: xr.Dataset
) -> list[Level]:
    # For each variable of spreads by group, the groups that it has.
    groups = {str(dim).removesuffix("_dim"): parts[dim].to_numpy() for dim in parts.coords}
    levels: list[Level] = []
    for place, saved in enumerate(stored["regression_shapes"].to_numpy()):
        suffix = f"_{place}" if np.ndim(settings["tau"]) else ""
        residuals = saved, settings["units"][place], settings["spread_columns"][place], suffix, groups
        drawn = stored.get(f"regression_prior_{place}")
        prior = {} if drawn is None else _prior_variables(drawn.to_numpy(), design, suffix)
        levels.append(_CutLevel(design, np.ravel(settings["tau"]).item(place), residuals, prior))
    return levels
