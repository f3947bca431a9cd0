"""Terms mean what they do in R, for which patsy stands."""

import numpy as np
import pandas as pd
import patsy
import pytest

from pymc_quantile.formulas.names import named_variables
from tests.formulas.tables import FRAME, assert_same_span, at, design_of


def generated(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(["a", "b", "c", "x", "z", "I(w**2)"])
    operator = rng.choice(["+", "+", "*", ":", "/", "-", "**"])
    if operator == "**":
        return f"({generated(rng, depth - 1)} + {generated(rng, 0)})**2"
    text = f"{generated(rng, depth - 1)} {operator} {generated(rng, depth - 1)}"
    return f"({text})" if rng.random() < 0.6 else text


def test_generated_formulas_have_patsys_columns():
    rng = np.random.default_rng(1)
    n_compared = 0
    for _ in range(250):
        right = rng.choice(["", "0 + "]) + generated(rng, 3)
        try:
            design = design_of(right)
        except ValueError as error:
            assert "changes no term" in str(error) or "needs an intercept" in str(error), right
            continue
        assert_same_span(at(design).common, np.asarray(patsy.dmatrix(right, FRAME)))
        n_compared += 1
    assert n_compared > 120


@pytest.mark.parametrize("right", ["a*b*x", "a:b", "a:b + b", "0 + a:b", "a/b", "a + a:x", "(a + b + c)**2"])
def test_coefficients_have_patsys_meaning(right):
    theirs = patsy.dmatrix(right, FRAME, return_type="dataframe")
    theirs.columns = [name.replace("[T.", "[") for name in theirs]
    design = design_of(right)
    assert sorted(design.labels) == sorted(theirs)
    np.testing.assert_allclose(at(design).common, theirs[design.labels])


@pytest.mark.parametrize(
    ("right", "labels"),
    [
        ("C(a, Sum) + I((x-2)**2)", ["C(a, Sum)[p]", "C(a, Sum)[q]", "I(x - 2 ** 2)"]),
        ("C(a, Treatment('q'))", ["C(a, Treatment('q'))[p]", "C(a, Treatment('q'))[r]"]),
        ("T(b, ref='v') + {x/2>0.50}", ["T(b, ref='v')[u]", "I(x / 2 > 0.5)"]),
        ("b:poly(x,2) - b:poly(x,2) + poly(x,2)", ["poly(x, 2)[0]", "poly(x, 2)[1]"]),
        ("x + s(x) + s(z, by=b)", ["x", "b[v]", "s(z, by=b)[u]", "s(z, by=b)[v]"]),
    ],
)
def test_names_are_bambis(right, labels):
    assert design_of(right).labels == ["Intercept", *labels]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(grade >= 'medium')", FRAME.grade != "low"),
        ("I((x > 0) + (z > 0))", 1.0 * (FRAME.x > 0) + (FRAME.z > 0)),
        ("I(x > 0 & z < 1 | a == 'q')", (FRAME.x > 0) & (FRAME.z < 1) | (FRAME.a == "q")),
        ("maximum(x, z, w)", FRAME[list("xzw")].max(axis=1)),
        ("exp(-x**2)", np.exp(-(FRAME.x**2))),
        ("I(2^x^2 - 1e-1 - z)", 2 ** (FRAME.x**2) - 0.1 - FRAME.z),
        ("I(age**12)", FRAME.age.astype(float) ** 12),
        ("scale(np.exp(z))", (np.exp(FRAME.z) - np.exp(FRAME.z).mean()) / np.exp(FRAME.z).std(ddof=0)),
        ("center(age)", FRAME.age - FRAME.age.mean()),
        ("when", 19723 + np.arange(300)),
        ("I(when >= '2024-02-01')", np.arange(300) >= 31),
    ],
)
def test_values_of_calls_at_some_rows(term, expected):
    np.testing.assert_allclose(at(design_of(term), FRAME[::7]).common[:, 1], np.asarray(expected, float)[::7])


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(x + z - 1|a)", ["x|a", "z|a"]),
        ("(b:x|g)", ["1|g", "b[u]:x|g", "b[v]:x|g"]),
        ("(b|g)", ["1|g", "b[v]|g"]),
        ("(0 + b|g)", ["b[u]|g", "b[v]|g"]),
        ("(1|g/b) + (x||g)", ["1|g", "x|g", "1|g:b"]),
    ],
)
def test_group_terms(right, names):
    assert list(design_of(right).group_terms) == names


def test_three_factors_with_no_main_effects_have_a_coefficient_for_each_pattern():
    assert_same_span(
        at(design_of("a:b:c")).common, pd.get_dummies(FRAME.a + FRAME.b + FRAME.c).to_numpy(float)
    )


def test_a_constant_offset_predicts():
    assert at(design_of("x + offset(-2) + offset(z)"), {"x": 0, "z": 5}).offset.tolist() == [3]


@pytest.mark.parametrize("right", ["C(Treatment)", "`% fat`", "log(yield) + my.column", "a + a_dim", "clock"])
def test_awkward_columns_give_names_that_netcdf_takes(right):
    named = {
        "Treatment": FRAME.b,
        "% fat": FRAME.x,
        "yield": FRAME.age,
        "my.column": FRAME.z,
        "a_dim": FRAME.w,
    }
    dims, coords = named_variables(design_of(right, FRAME.assign(**named, clock=1.7e9 + 60 * FRAME.x)))
    assert not dims.keys() & coords.keys()
    assert all(name[0].isalnum() or name[0] == "_" for name in dims)


def test_a_group_named_in_another_type_is_that_group():
    design = design_of("(1|id)", pd.DataFrame({"id": [10.0, 11.0, 12.0]}))
    assert at(design, {"id": ["11", "11.0", "13"]}).codes["id"].tolist() == [1, 1, 3]


def test_dates_may_be_typed_as_text_at_new_rows():
    assert at(design_of("when"), {"when": "1970-01-03"}).common.tolist() == [[1, 2]]


def test_numbers_written_as_text_are_numbers():
    frame = pd.DataFrame(
        {"x": ["1,5", "2", "-3,25"], "band": ["18-24", "25-34", "35-44"], "n": ["1", "2", "3+"]}
    )
    assert at(design_of("x", frame, decimal=","), {"x": 1.5}).common.tolist() == [[1, 1.5]]
    assert design_of("band", frame).labels[1:] == ["band[25-34]", "band[35-44]"]
    assert design_of("n", frame).labels[1:] == ["n[2]", "n[3+]"]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%b %d, %Y", "%j", "$%j.50", "%j kg"])
def test_dates_and_amounts_as_text_do_not_become_a_factor_in_silence(form):
    with pytest.warns(UserWarning, match="factor of 30 categories.*`pd.to_datetime`"):
        design_of("day", pd.DataFrame({"day": FRAME.when[:30].dt.strftime(form)}))


@pytest.mark.filterwarnings("error")
def test_bands_and_dates_draw_no_warning():
    bands = [f"{age}-{age + 4}" for age in range(0, 100, 5)]
    assert len(design_of("band + when", FRAME.assign(band=bands * 15)).labels) == 21


def test_labels_that_differ_by_a_space_are_named():
    with pytest.warns(UserWarning, match="In column 'a'.*'p', 'p '|'p' and 'p '"):
        design_of("a", FRAME.assign(a=["p ", *FRAME.a[1:]]))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("HLA-A", "in backticks"),
        ("study site", "`site` is out of place.*in backticks"),
        (".", "Write them out: x \\+ z"),
        ("dirty", "holds other text in 1 row: row 299 \\('#VALUE!'\\)"),
        ("comma", "decimal=','"),
        ("I(a > 'p')", "ordered=True"),
        ("I(a == 'P')", "no row has 'P'"),
        ("log(a)", "needs numbers for `a`"),
        ("__import__('os')", "calls `__import__`"),
        ("I(x.sum())", "calls `x.sum`"),
        ("log(x, 2)", "wrong arguments"),
        ("bs(x, df=age)", "Write out the value of `age`"),
        ("bs(g, df=12)", "10 distinct values are too few"),
        ("bs(x, knots=[50])", "inside the range"),
        ("a:s(x)", "s\\(x, by=f\\)"),
        ("s(x, z)", "curve in one column"),
        ("s(I(x > 0))", "needs 3 distinct values"),
        ("C(x):C(z)", "90,000 columns"),
        ("x + I(2 * x)", "collinear"),
    ],
)
def test_the_error_gives_a_remedy(right, message):
    text = FRAME.z.round(3).astype(str)
    with pytest.raises((ValueError, TypeError), match=message):
        design_of(right, FRAME.assign(dirty=[*text[:-1], "#VALUE!"], comma=text.str.replace(".", ",")))


def test_identifiers_as_a_factor_are_refused():
    with pytest.raises(ValueError, match=r"20,000 categories.*\(1\|id\)"):
        design_of("C(id)", pd.DataFrame({"id": range(20_000)}))
