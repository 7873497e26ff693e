"""The formula language, against formulaic, NumPy and its own algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from studies import lattice, quick_fit

import sdalgcp_dask as sda
from sdalgcp_dask.formula.expressions import evaluate
from sdalgcp_dask.formula.language import parse_formula, tokens_of

REGIONS = lattice()
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def test_categories_keep_their_reference_level():
    regions = REGIONS.assign(kind=np.resize(["low", "high", "None"], 49))
    rates = regions.groupby("kind")["cases"].sum() / regions.groupby("kind")["pop"].sum()
    ordered = regions.astype({"kind": pd.CategoricalDtype(["low", "unused", "high", "None"])})
    for frame, term in [
        (ordered, "kind"),
        (regions, "C(kind, ref='low')"),
        (regions, "C(kind, contr.treatment(base='low'))"),
    ]:
        estimate = sda.fit(f"cases ~ {term} + offset(log(pop))", frame, spatial=False).params["estimate"]
        assert estimate[f"{term}[T.high]"] == pytest.approx(np.log(rates["high"] / rates["low"]))


def test_designs_match_formulaic():
    import formulaic

    regions = REGIONS.assign(kind=np.resize(["a", "b", "c"], 49), w=np.linspace(1, 3, 49))
    for terms in (
        "x * kind + log(w)",
        "0 + kind + kind:w",
        "(x + w + kind)**2",
        "poly(w, 2) + scale(x)",
        "bs(w, df=4)",
    ):
        matrix = formulaic.model_matrix(terms, regions)
        columns = {f"c{k}": matrix[name] for k, name in enumerate(matrix)}
        plain = sda.fit(f"cases ~ 0 + {' + '.join(columns)}", regions.assign(**columns), spatial=False)
        fit = sda.fit(f"cases ~ {terms}", regions, spatial=False)
        assert fit.loglik == pytest.approx(plain.loglik)
        assert set(fit.params.index) == set(matrix.columns)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("open('made')", "not allowed"),
        ("I(__import__('os').getcwd())", "not allowed"),
        ("I(x.__class__())", "not allowed"),
        ("I([k for k in x])", "not allowed"),
        ("x + I(2 * x)", r"I\(2 \* x\) is collinear with x"),
        ("phi", "name of a parameter"),
        ("x +", "ends too early"),
        ("(" * 40 + "x" + ")" * 40, "limit is 30"),
        ("x + " * 3000 + "x", "limit is 10,000"),
        ("*".join(f"I(x + {k})" for k in range(40)), "limit of 500"),
        ("C(id) + x", "only 49 counts"),
    ],
)
def test_bad_formulas_are_refused(terms, message):
    with pytest.raises(sda.InputError, match=message):
        quick_fit(REGIONS, f"cases ~ {terms}")


def terms_of(right):
    return {frozenset(factor.label for factor in term) for term in parse_formula(f"y ~ {right}").terms}


def joined(parts, operators):
    return st.tuples(parts, st.sampled_from(operators), parts).map(lambda each: "({} {} {})".format(*each))


TERMS = st.recursive(st.sampled_from(["a", "b", "c", "log(d)"]), lambda parts: joined(parts, "+:*"), max_leaves=6)
ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2.5", "-a", "sqrt(b)"]),
    lambda parts: joined(parts, "+-*/") | joined(parts, "+-*").map(lambda text: text[1:-1]),
    max_leaves=8,
)
PIECES = ["x", "`a b`", "I(", "C(", "log(", "offset(", "(", ")", "1", "0", "2.", "if", *"+-*:/^,=.'\"\\[]{}~|"]


@SEEDED
@given(TERMS)
def test_terms_expand_as_in_formulaic(right):
    import formulaic

    theirs = {frozenset(map(str, term.factors)) - {"1"} for term in formulaic.Formula(right)}
    assert terms_of(right) == theirs


@SEEDED
@given(TERMS, st.sampled_from(["", "  ", "\n", "\t"]))
def test_the_space_between_tokens_means_nothing(right, space):
    assert terms_of(space.join(tokens_of(right))) == terms_of(right)


@SEEDED
@given(ARITHMETIC)
def test_arithmetic_is_pythons(text):
    values = {"a": np.array([-1.5, 0.3, 7.0]), "b": np.array([0.2, 4.0, 9.5])}
    tree = parse_formula(f"y ~ I(a + {text})").factors[0].tree
    with np.errstate(all="ignore"):
        expected = eval(f"a + {text}".replace("2.5", "number"), {"sqrt": np.sqrt, "number": np.float64(2.5), **values})
    np.testing.assert_array_equal(evaluate(tree, values), expected)


@settings(SEEDED, max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
@example('I(x == "a\\d")')
@example("I(1if x else 2)")
def test_any_text_is_a_formula_or_is_refused_with_no_warning(right):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)  # of other tests' garbage
        try:
            assert parse_formula(f"y ~ {right}").terms
        except sda.InputError as error:
            assert str(error).endswith(".")
    assert not caught
