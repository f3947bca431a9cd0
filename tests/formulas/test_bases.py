"""Splines against patsy, and smooths against their definition."""

import numpy as np
import patsy
import pytest

from tests.formulas.tables import FRAME, assert_same_span, at, design_of


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("bs(age, df=6)", "bs(age, df=6)"),
        ("bs(x, knots=[-0.5, 1])", "bs(x, knots=[-0.5, 1])"),
        ("bs(x, df=4, degree=1)", "bs(x, df=4, degree=1)"),
        ("a * bs(x, df=4)", "a * bs(x, df=4)"),
        ("a * I(bs(x, df=4))", "a * bs(x, df=4)"),
        ("cr(x, df=4)", "cr(x, df=5)"),
        ("cc(g, period=10, knots=[2, 5, 7])", "cc(g, knots=[2, 5, 7], lower_bound=0, upper_bound=10)"),
        ("poly(x, 3)", "x + I(x**2) + I(x**3)"),
        ("tp(g, df=9)", "C(g)"),
    ],
)
def test_splines_span_what_patsys_do(ours, theirs):
    assert_same_span(at(design_of(ours)).common, np.asarray(patsy.dmatrix(theirs, FRAME)))


def test_polynomials_are_orthonormal_over_the_rows():
    columns = at(design_of("poly(age, 3)")).common[:, 1:]
    np.testing.assert_allclose(columns.T @ columns, np.eye(3), atol=1e-12)


def test_tied_values_do_not_tie_the_knots():
    frame = FRAME.assign(dose=FRAME.z.clip(lower=0.3))
    assert np.linalg.matrix_rank(at(design_of("bs(dose, df=6)", frame), frame).common) == 7


def all_columns(design, rows):
    found = at(design, rows)
    return np.hstack([found.common, *(found.bases[name] @ own for name, own in design.smooths.items())])


@pytest.mark.parametrize("term", ["bs(x, df=4, degree=1)", "cr(x, df=5)", "tp(x)", "s(x)"])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_spline_goes_on_along_its_tangent(term, side):
    edge = side * (side * FRAME.x).max()
    inside, end, far = all_columns(design_of(term), {"x": edge + side * np.array([-1e-6, 0, 2])})
    np.testing.assert_allclose(far, end + 2e6 * (end - inside), atol=1e-3)


def test_a_spline_with_free_ends_goes_on_along_a_chord():
    rows = {"x": FRAME.x.max() + np.ptp(FRAME.x) / 9 * np.array([-1, 0, 1, 2])}
    np.testing.assert_allclose(np.diff(all_columns(design_of("bs(x, df=8)"), rows), 2, axis=0), 0, atol=1e-12)


@pytest.mark.parametrize("term", ["s(x)", "s(x, period=2)"])
def test_a_smooths_prior_is_its_roughness(term):
    design = design_of(term)
    n_straight = len(design.labels)
    span = 2.0004 if "period" in term else np.ptp(FRAME.x)
    curves = all_columns(design, {"x": FRAME.x.min() + np.linspace(0, span, 5002)})[:, n_straight:]
    bends = np.diff(curves, 2, axis=0)
    roughness = bends.T @ bends
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(len(roughness)), atol=2e-3)
    fitted = all_columns(design, FRAME)
    np.testing.assert_allclose(fitted[:, :n_straight].T @ fitted[:, n_straight:], 0, atol=1e-9)
    assert (fitted[:, n_straight:] ** 2).sum(axis=1).mean() == pytest.approx(1)


def test_a_periodic_smooth_repeats():
    design = design_of("s(when, period=7)")
    first, second = all_columns(design, {"when": ["2024-01-03", "2030-01-02"]})
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_each_category_has_a_curve_of_its_own():
    design = design_of("s(x, by=b)")
    assert list(design.smooths) == ["s(x, by=b)[u]_curve", "s(x, by=b)[v]_curve"]
    alone = design_of("s(x)", FRAME[FRAME.b == "v"])
    rows = {"x": [-1, 0.5], "b": "v"}
    bases = at(design, rows).bases
    assert not bases["s(x, by=b)[u]_curve"].toarray().any()
    np.testing.assert_allclose(
        bases["s(x, by=b)[v]_curve"].toarray(), at(alone, rows).bases["s(x)_curve"].toarray()
    )
