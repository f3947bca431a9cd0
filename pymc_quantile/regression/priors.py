"""The priors on the coefficients and on the group terms' scales: weak defaults, and the user's own."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import HalfNormalRV, NormalRV

from pymc_quantile.aliases import Distribution
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.data.reading.faults import listing
from pymc_quantile.distributions.ancestry import made_by, random_parents
from pymc_quantile.formulas.design import Design
from pymc_quantile.formulas.names import by_term, variable_name

# In standard deviations of the values: of the common terms' part in a quantile, and of a group term's scale.
_COMMON_WIDTH = 6.0
_GROUP_WIDTH = 1.5
# Likewise of a smooth's scale. A wave of seven periods, which is about the most that its knots can follow, has a
# hundred times the second derivative of a single bend. That is spread over some sixteen coefficients.
_SMOOTH_WIDTH = 25.0
_DRAWS = 500


class Priors(NamedTuple):
    """A normal prior on the coefficients, of precision rootᵀ root, and the half-normal scale of each other term.

    ``others`` holds priors of other families, by term. Only PyMC can sample them; the defaults stand in for them here.
    """

    mean: Floats
    root: Floats
    default_root: Floats
    scales: dict[str, float]
    others: dict[str, TensorVariable]


def scaled_terms(design: Design) -> list[str]:
    """The smooths and group terms, whose effects have a scale that is learned."""
    return [*design.smooths, *design.group_terms]


def _as_pymc(term: str, given: Distribution) -> TensorVariable:
    family = getattr(getattr(given, "dist", None), "name", None)
    if family == "norm":
        return pm.Normal.dist(given.mean(), given.std())
    if family == "halfnorm" and given.support()[0] == 0:
        return pm.HalfNormal.dist(np.sqrt(given.moment(2)))
    if isinstance(given, TensorVariable) and given.owner is not None and given.name is None:
        if random_parents(*given.owner.inputs):
            raise ValueError(
                f"The prior of `{term}` must have fixed parameters. For a scale that is learned, make it a group "
                "term, `(1|g)`, or write your own model with `discretize`."
            )
        return given
    raise TypeError(
        f"The prior of `{term}` must be a PyMC distribution such as `pm.Normal.dist(0, 1)`, or SciPy's `norm` or "
        f"`halfnorm`; got {given!r:.60}."
    )


def read_priors(priors: Mapping[str, Distribution] | None, design: Design) -> dict[str, TensorVariable]:
    """By the name of a common term, of one coefficient, of a smooth's curve or of a group term."""
    if not isinstance(priors, Mapping | None):
        raise TypeError('`priors` must be a dict by term, such as {"age": pm.Normal.dist(0, 1)}.')
    known = list(dict.fromkeys([*design.common_terms, *design.labels, *scaled_terms(design)]))
    plain = {name.replace(" ", ""): name for name in known}
    plain |= {name.replace(" ", "") + "_sigma": name for name in scaled_terms(design)}
    read = {}
    for term, given in (priors or {}).items():
        name = plain.get(str(term).replace(" ", "")) or plain.get(str(term).replace(" ", "")[1:-1])
        if name is None:
            raise ValueError(
                f"`priors` names {term!r}, which is not a term. They are: {listing(known, limit=20)}."
            )
        read[name] = _as_pymc(name, given)
        if (
            name in scaled_terms(design)
            and np.isfinite(pm.logp(read[name], -1e-3).eval(mode="FAST_COMPILE")).any()
        ):
            raise ValueError(
                f"The prior of `{name}` is that of its effects' scale, so it must be positive, as "
                "`pm.HalfNormal.dist(1)` is."
            )
    return read


def columns_of(term: str, design: Design) -> np.ndarray:
    """The positions of the coefficients that a key of ``priors`` names."""
    if term in design.common_terms:
        return np.arange(len(design.labels))[design.common_terms[term].columns]
    return np.array([design.labels.index(term)])


def _parameters(term: str, dist: TensorVariable, size: int) -> tuple[Floats, Floats]:
    """The location and scale of a normal or half-normal, for each of a term's coefficients."""
    location, scale = (part.eval(mode="FAST_COMPILE") for part in dist.owner.op.dist_params(dist.owner))
    if max(location.size, scale.size) not in (1, size) or not (
        np.isfinite(location).all() and (scale > 0).all()
    ):
        raise ValueError(
            f"The prior of `{term}` needs a finite mean and a positive scale, for 1 or {size} coefficients."
        )
    return np.broadcast_to(location.ravel(), size), np.broadcast_to(scale.ravel(), size)


def _is_compiled(term: str, dist: TensorVariable, design: Design) -> bool:
    if term in scaled_terms(design):
        return made_by(dist, HalfNormalRV) and not _parameters(term, dist, 1)[0].any()
    return made_by(dist, NormalRV)


def is_compiled(given: dict[str, TensorVariable], design: Design) -> bool:
    """Whether the kernels know all these priors."""
    return all(_is_compiled(term, dist, design) for term, dist in given.items())


def other_families(given: dict[str, TensorVariable], design: Design) -> list[np.ndarray]:
    """The positions of the coefficients under each prior that is not normal."""
    common = {term: dist for term, dist in given.items() if term not in scaled_terms(design)}
    return [columns_of(term, design) for term, dist in common.items() if not made_by(dist, NormalRV)]


def _default_scales(design: Design, spread: float) -> dict[str, float]:
    matrices = design.matrices
    scales = {}
    for name, coefficients in design.smooths.items():
        # A smooth's coefficients have unit variance over its own rows, before `by=` multiplies them.
        multiplier = matrices.bases[name] @ np.ones(len(coefficients))
        scales[name] = _SMOOTH_WIDTH * spread / np.sqrt(np.mean(multiplier[multiplier != 0] ** 2))
    for name, slope in zip(design.group_terms, matrices.slopes.T, strict=True):
        scales[name] = _GROUP_WIDTH * spread / (slope.std() if np.ptp(slope) else abs(slope[0]))
    return scales


def triangular_root(columns: Floats) -> Floats:
    """The upper triangle R for which RᵀR is columnsᵀ columns. Forming that product would lose half of the digits."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def _with_own_widths(root: Floats, own: np.ndarray, widths: Floats) -> Floats:
    """The root once some coefficients are independent, with these widths. The others keep their marginal prior."""
    rest = np.setdiff1d(np.arange(len(root)), own)
    changed = np.zeros_like(root)
    changed[np.ix_(rest, rest)] = triangular_root(root[:, np.r_[own, rest]])[len(own) :, len(own) :]
    changed[own, own] = 1 / widths
    return changed


def priors_for(design: Design, rows: PatternRows, tau: float, given: dict[str, TensorVariable]) -> Priors:
    """The defaults follow the data's units, and do not depend on how the common terms are coded."""
    common = design.matrices.common
    values = rows.rough - design.matrices.offset[rows.pattern]
    centre = np.quantile(values, tau, weights=rows.weight, method="inverted_cdf")
    orthonormal, triangle = np.linalg.qr(common)
    mean = centre * np.linalg.solve(triangle, orthonormal.sum(axis=0))
    # Without an intercept, the terms have to reach the values from 0.
    variance = np.cov(values, aweights=rows.weight, ddof=0) + np.mean((common @ mean - centre) ** 2)
    widths = rows.upper - rows.lower
    spread = np.sqrt(variance) or np.mean(widths, where=np.isfinite(widths)) or 1.0
    # This is Zellner's prior. However far out a covariate reaches, it stays weak for that covariate's slope.
    root = default_root = triangle * np.sqrt(len(mean) / len(common)) / (_COMMON_WIDTH * spread)
    scales = _default_scales(design, float(spread))

    others: dict[str, TensorVariable] = {}
    # A whole term first, so that a prior on one of its coefficients wins.
    for term in sorted(given, key=lambda term: term not in design.common_terms):
        dist = given[term]
        if not _is_compiled(term, dist, design):
            others[term] = dist
        if term in scales:
            if term not in others:
                scales[term] = _parameters(term, dist, 1)[1].item()
            continue
        own = columns_of(term, design)
        if term in others:
            widths = np.linalg.norm(np.linalg.inv(root)[own], axis=1)
        else:
            mean[own], widths = _parameters(term, dist, len(own))
            # Within a term of another family, it has to be laid over that term's prior.
            if any(own[0] in columns_of(other, design) for other in others.keys() - scales.keys()):
                others[term] = dist
        root = _with_own_widths(root, own, widths)
    return Priors(mean, root, default_root, scales, others)


def draw_priors(priors: Priors, design: Design) -> dict[str, Floats] | None:
    """Draws of the common terms and the scales, or None if a prior cannot be drawn from.

    A result keeps them, since a user's distribution cannot be saved as numbers. The seed is fixed, so that the record
    depends on the model alone.
    """
    rng = np.random.default_rng(0)
    common = priors.mean + np.linalg.solve(priors.root, rng.standard_normal((len(priors.mean), _DRAWS))).T
    scales = {term: width * np.abs(rng.standard_normal((_DRAWS, 1))) for term, width in priors.scales.items()}
    for term, dist in priors.others.items():
        out, own = (scales[term], [0]) if term in scales else (common, columns_of(term, design).tolist())
        try:
            out[:, own] = pm.draw(
                change_dist_size(dist, (_DRAWS, len(own))), random_seed=rng, mode="FAST_COMPILE"
            )
        except Exception:
            # A prior that is flat, or only a density, can still be fitted. Each kind fails here in its own way.
            return None
    return by_term(design, common) | {
        variable_name(f"{term}_sigma"): own[:, 0] for term, own in scales.items()
    }
