"""Generated formulas give the right design or an `InputError`, and run only what is allowed."""

import itertools
import random
import sys
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from common import slow
from geosae import InputError
from geosae.formulas.design import build_design
from geosae.formulas.formula import Formula

ROWS = 150
# Names that are functions, keywords, parts of each other, or hold a formula's own signs.
NUMBERS = ["x", "x1", "x10", "o", "log", "scale", "I", "class", "rain mm", "rain mm 2", "rain_mm"]
NUMBERS += ["it's", 'a"b', "m²", "µ", "höhe", "a.b", "a+b", "a:b", "2020", "1", "_name0_", "(x"]
CLASSES = {"g": ["u", "v", "w"], "soil type": ["wet", "dry"]}
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {name: RNG.uniform(0.5, 3, ROWS) for name in [*NUMBERS, "y"]}
    | {name: RNG.choice(labels, ROWS) for name, labels in CLASSES.items()}
)
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "np.log": np.log,
    "I": lambda x: x,
    "center": lambda x: x - x.mean(),
    "scale": lambda x: (x - x.mean()) / x.std(ddof=1),
}
SIGNS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
TESTS = {"<": np.less, ">=": np.greater_equal, "!=": np.not_equal}


def spelt(name, rng):
    is_bare = name.isidentifier() and name not in ("class", "µ")
    return name if is_bare and rng.random() < 0.7 else f"`{name}`"


def expression(rng, depth):
    """Code, and its values, which are NaN wherever a step is undefined."""
    kind = rng.choice(["call", "sign", "power", "test", "minus"]) if depth else "column"
    if kind == "column":
        name = rng.choice(NUMBERS)
        return spelt(name, rng), DATA[name].to_numpy()
    code, values = expression(rng, depth - 1)
    other, more = expression(rng, rng.randrange(depth)) if rng.random() < 0.7 else ("1.5", 1.5)
    if kind == "call":
        name = rng.choice(list(FUNCTIONS))
        return f"{name}({code})", FUNCTIONS[name](values)
    if kind == "sign":
        sign = rng.choice(list(SIGNS))
        return f"({code} {sign} {other})", SIGNS[sign](values, more)
    if kind == "test":
        sign = rng.choice(list(TESTS))
        unknown = np.isnan(values) | np.isnan(more)
        return f"({code} {sign} {other})", np.where(unknown, np.nan, TESTS[sign](values, more))
    return (f"({code})**2", values**2) if kind == "power" else (f"(-{code})", -values)


def design(text, data=DATA, skip=False):
    return build_design(Formula(text), data, skip)


@pytest.mark.parametrize("seed", range(4))
@slow
def test_generated_expressions_have_their_values(seed):
    rng, refused = random.Random(seed), 0
    for _ in range(100):
        with np.errstate(all="ignore"):
            code, values = expression(rng, rng.randint(1, 3))
        text = rng.choice(["y ~ 0 + I({})", "y~{{{}}}-1"]).format(code)
        Formula(text).check_plain()
        if np.isfinite(values).all():
            assert_allclose(design(text).x[:, 0], values, rtol=1e-9, atol=1e-12, err_msg=text)
        else:
            refused += 1
            with pytest.raises(InputError, match="infinite or undefined"):
                design(text)
    assert refused < 20


def crossed(left, right):
    return {a | b for a in left for b in right}


def terms(rng, names, depth):
    """A right side, and its terms as sets of columns."""
    if not depth:
        name = rng.choice(names)
        return spelt(name, rng), {frozenset([name])}
    (first, left), (second, right) = terms(rng, names, depth - 1), terms(rng, names, depth // 2)
    if not left:
        return second, right
    return rng.choice(
        [
            (f"({first} + {second})", left | right),
            (f"({first} - {second})", left - right),
            (f"({first}:{second})", crossed(left, right)),
            (f"({first}*{second})", left | right | crossed(left, right)),
            (f"({first} / {second})", left | crossed([frozenset().union(*left)], right)),
            (f"({second} %in% {first})", left | crossed([frozenset().union(*left)], right)),
            (f"(({first} + {second})**2)", crossed(left | right, left | right)),
        ]
        if first != second and depth > 1
        else [
            (f"({first} + {second})", left | right),
            (f"({first}:{second})", crossed(left, right)),
        ]
    )


def all_columns(term):
    """A term's columns with a dummy for every class."""
    choices = [
        [DATA[name] == label for label in CLASSES[name]] if name in CLASSES else [DATA[name]]
        for name in term
    ]
    return [reduce(np.multiply, parts, np.ones(ROWS)) for parts in itertools.product(*choices)]


@pytest.mark.parametrize("seed", range(4))
@slow
def test_generated_terms_span_their_columns_at_full_rank(seed):
    rng, rank = random.Random(seed), np.linalg.matrix_rank
    for _ in range(40):
        text, expected = terms(rng, [*rng.sample(NUMBERS, 3), *CLASSES], rng.randint(1, 2))
        ending = rng.choice(["", " - 1", " + 0"] if expected else [""])
        expected |= set() if ending else {frozenset()}
        formula = Formula(f"y ~ {text}{ending}")
        assert set(formula.predictors) == set().union(*expected), formula.text
        found = build_design(formula, DATA, False)
        whole = np.column_stack([column for term in expected for column in all_columns(term)])
        ranks = rank(found.x), rank(whole), rank(np.hstack([found.x, whole]))
        assert ranks == (len(found.names),) * 3, formula.text
        assert list(found.terms) == formula.terms
        assert_allclose(build_design(formula.without(""), DATA, False).x, found.x)


PIECES = [*"+-*/:^~|()[]{}`'\"%.,<\\ \n#0129", "**", "%in%", "x", "x1", "g", "y", "`rain mm`"]
PIECES += ["log(", "I(", "C(", "scale(", "np.", "Q(", "poly(", "1e999", "lambda", " if ", "\0"]


@pytest.mark.parametrize("seed", range(4))
@slow
def test_damaged_formulas_give_a_design_or_an_input_error(seed):
    rng, accepted = random.Random(seed), 0
    for _ in range(400):
        text = f"y ~ {terms(rng, ['x', 'rain mm', 'g'], 1)[0]} + log(x1 + 1) * C(g) - 1"
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice([*PIECES, ""]) + text[at + rng.randrange(3) :]
        try:
            found = design(text)
        except InputError as error:
            assert "_factor" not in str(error), text  # noqa: PT017
            continue
        accepted += 1
        assert found.x.shape == (ROWS, len(set(found.names))), text
        assert np.isfinite(found.x).all(), text
    assert 10 < accepted < 200


FORBIDDEN = [
    *("probe(x)", "x.probe()", "x.probe", "np.probe(x)", "np.log.probe(x)", "`probe`(x)"),
    *("(lambda: probe(x))()", "[probe(x) for _ in x]", "f'{probe(x)}'", "(z := probe(x))"),
    *("x[probe(x)]", "log(x, out=probe(x))", "log(*probe(x))", "log(x)(x)", "x if x else x"),
    *("eval('probe(x)')", "__import__('builtins').probe(x)", "ｐrobe(x)", "Q(probe(x))"),
    *("`'` + probe(x) + `'`", "x + '`' + probe(x) + '`'", "poly(x, 2)", "_column(x)", "x @ x"),
]
AROUND = ["I({})", "log(x + {})", "I(-{} < 1)", "C({})", "scale(abs({}))", "I(x**({}))"]


def test_the_commands_check_refuses_other_code_wherever_it_is(monkeypatch):
    calls, rng = [], random.Random(0)
    monkeypatch.setattr("builtins.probe", calls.append, raising=False)
    for code in FORBIDDEN * 20:
        for _ in range(rng.randint(1, 3)):
            code = rng.choice(AROUND).format(code)
        text = rng.choice(["y ~ {}", "y ~ x * {}", "y ~ (g + {})**2", "y ~ {{{}}}", "{} ~ x"])
        with pytest.raises(InputError, match=r"not allowed|cannot be read|name of one column"):
            Formula(text.format(code)).check_plain()
    assert not calls
    with pytest.raises(InputError, match="cannot be evaluated"):
        design("y ~ probe(x)")  # without the check, it does run
    assert len(calls) == 1


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
@slow
def test_what_passes_the_commands_check_calls_only_the_documented_functions():
    rng, called, passed = random.Random(0), set(), 0

    def record(frame, event, function):
        if event == "c_call" and frame.f_code.co_filename == "<formula>":
            called.add(function.__name__)
        elif event == "call" and frame.f_back.f_code.co_filename == "<formula>":
            called.add(frame.f_code.co_name)

    for _ in range(1500):
        with np.errstate(all="ignore"):
            code = rng.choice([expression(rng, 2)[0], rng.choice(FORBIDDEN)])
        at = rng.randrange(len(code) + 1)
        code = code[:at] + rng.choice(PIECES) + code[at + rng.randrange(6) :]
        try:
            formula = Formula(f"y ~ I({code})")
            formula.check_plain()
            sys.setprofile(record)
            build_design(formula, DATA, False)
            passed += 1
        except InputError:
            pass
        finally:
            sys.setprofile(None)
    assert passed > 20
    ours = {"_real", "_counted", "compared"}
    operators = {name for name in called if name.startswith("__")} - {"__import__"}
    # formulaic's names for I, and for center and scale; pandas' for an operator.
    assert ours <= called <= ours | operators | {"identity", "wrapper", "C", "new_method"}


def test_coefficients_and_terms_are_named_as_written():
    found = design("y ~ `rain mm`*g + log(`rain mm`) + I(`x`*10**3) + `a:b` + poly(x1, 2)")
    assert list(found.terms) == [
        *("1", "rain mm", "g", "log(`rain mm`)", "I(`x` * 10 ** 3)", "`a:b`", "poly(x1, 2)"),
        "rain mm:g",
    ]
    assert found.names == [
        *("Intercept", "rain mm", "g[T.v]", "g[T.w]", "log(`rain mm`)", "I(`x` * 10 ** 3)", "a:b"),
        *("poly(x1, 2)[1]", "poly(x1, 2)[2]", "rain mm:g[T.v]", "rain mm:g[T.w]"),
    ]


@pytest.mark.parametrize("term", ["I(log(x - 1) > 0)", "C(log(x - 1) > 0)", "C(0 * log(x - 1))"])
def test_an_undefined_value_hides_in_no_comparison_or_category(term):
    with pytest.raises(InputError, match="infinite or undefined"):
        design(f"y ~ {term}")
    assert (design(f"y ~ {term}", skip=True).complete == (DATA["x"] > 1)).all()


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + x^2", r"just x. For a power, write I\(x\*\*2\)"),
        ("log(x)**2", r"write I\(log\(x\)\*\*2\)"),
        ("x *-- x1", "not an operator"),
        ("(x - x) / x1", "nothing to work on"),
        ("x + log(``)", "backtick has no name"),
        ("x x1", "Missing operator between `x` and `x1`"),
        ("I(2)", "not a value an area"),
        ("I(x + I(9)**I(9)**I(9))", "infinite or undefined"),
        ("I(x * (-8)**0.5)", "infinite or undefined"),
        ("log(x) + `log(x)`", "both a column's name and a term"),
        ("Intercept", "Two coefficients would be named 'Intercept'"),
    ],
)
def test_formulas_that_would_mislead(right, message):
    with pytest.raises(InputError, match=message):
        design(f"y ~ {right}", DATA.assign(**{"Intercept": DATA["o"], "log(x)": DATA["o"]}))
