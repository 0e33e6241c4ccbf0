"""Model formulas: which columns they name, and the design matrix that they stand for."""

import ast
import re
from dataclasses import dataclass
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from geosae.errors import InputError, listing
from geosae.inputs import frames

EXTRA_FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}
NUMPY_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
PLAIN_FUNCTIONS = (*NUMPY_FUNCTIONS, "C", "I", "center", "scale")
MOST_COEFFICIENTS = 1_000
BACKTICKED = re.compile(r"`([^`]*)`")


@dataclass(frozen=True)
class Design:
    """The predictors of every area. Rows that are not ``complete`` hold zeros."""

    x: np.ndarray
    names: list[str]
    complete: np.ndarray


class Formula:
    """A parsed ``response ~ predictors``. Parsing evaluates nothing.

    >>> formula = Formula("volume ~ log(`rain mm`) * C(state)")
    >>> formula.response, formula.predictors
    ('volume', ['rain mm', 'state'])
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"The formula must be text such as 'volume ~ canopy', not {text!r}.")
        self.text = text
        try:
            parsed: Any = formulaic.Formula(text)
            sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
            if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
                raise InputError(f"The formula {text!r} must read 'response ~ predictors'.")
            left, self._right = parsed.lhs, parsed.rhs
            factors = [factor for term in self._right for factor in term.factors]
            self._columns = {factor.expr: _columns_of(factor) for factor in factors}
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"The formula {text!r} cannot be read: {reason} "
                "Put a name with spaces or signs between backticks."
            ) from None
        self._code = [factor.expr for factor in factors if factor.eval_method.value == "python"]
        self.predictors = list(dict.fromkeys(n for names in self._columns.values() for n in names))

        responses = [factor for term in left for factor in term.factors]
        if len(responses) != 1 or responses[0].eval_method.value != "lookup":
            raise InputError(
                f"The left side of {text!r} must be the name of one column. A transformed "
                "response needs sampling variances of its own, so make both as columns first."
            )
        self.response: str = responses[0].expr
        if self.response in self.predictors:
            raise InputError(f"{self.response!r} is on both sides of the formula.")

    def check_plain(self) -> None:
        """Refuse anything but columns, numbers, arithmetic and the documented functions."""
        for code in self._code:
            tree, _ = _syntax(code)
            if not _is_plain(tree) or not self._columns[code]:
                raise InputError(
                    f"{code!r} is not allowed in this formula. It can use columns, numbers, "
                    f"arithmetic and the functions {', '.join(PLAIN_FUNCTIONS)}."
                )

    def design(self, areas: pd.DataFrame, skip_missing: bool) -> Design:
        data = pd.DataFrame(
            {name: self._predictor(areas, name) for name in self.predictors},
            index=pd.RangeIndex(len(areas)),
        )
        self._check_size(data)
        present = {name: values.notna().to_numpy() for name, values in data.items()}
        complete = _complete(areas, present, "missing", skip_missing)
        x, names = self._evaluate(data, complete)
        if not np.isfinite(x).all():
            finite = dict(zip(names, np.isfinite(x).T, strict=True))
            complete &= _complete(areas, finite, "infinite or undefined", skip_missing)
            x, names = self._evaluate(data, complete)
        return Design(x, names, complete)

    def _predictor(self, areas: pd.DataFrame, name: str) -> Any:
        """A column as float64, or as categories."""
        values = frames.column(areas, name)
        users = [expr for expr, names in self._columns.items() if name in names]
        as_category = all(expr.startswith("C(") and expr.count("(") == 1 for expr in users)
        if isinstance(values.dtype, pd.CategoricalDtype):
            # Numbers stored as categories stay numbers; C() makes classes of them.
            if not as_category and values.cat.categories.dtype.kind in "iuf":
                return frames.numbers(areas, name)
            return values.array
        is_text = pd.api.types.infer_dtype(values) == "string"
        if not as_category and (not is_text or _reads_as_measurements(values)):
            return frames.numbers(areas, name)
        if is_text:
            values = values.astype("string").str.strip().replace("", None)
        return pd.Categorical(values.to_numpy(object, na_value=None))

    def _check_size(self, data: pd.DataFrame) -> None:
        def width(expr: str) -> int:
            return prod(
                data[name].nunique() if data[name].dtype == "category" else 1
                for name in self._columns[expr]
            )

        widths = {str(t): prod(width(factor.expr) for factor in t.factors) for t in self._right}
        if sum(widths.values()) > MOST_COEFFICIENTS:
            raise InputError(
                f"The formula expands to about {sum(widths.values()):,} columns, most of them "
                f"from {max(widths, key=widths.__getitem__)}, and the limit is "
                f"{MOST_COEFFICIENTS:,}. Is an id or a measurement being read as a category?"
            )

    def _evaluate(self, data: pd.DataFrame, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        kept = data if rows.all() else data[rows].reset_index(drop=True)
        for name in kept.select_dtypes("category"):
            kept[name] = kept[name].cat.remove_unused_categories()
        try:
            with np.errstate(all="ignore"):
                matrix = self._right.get_model_matrix(
                    kept, context=EXTRA_FUNCTIONS, na_action="ignore", output="numpy"
                )
            values = np.asarray(matrix, dtype=np.float64)
        except (FormulaicError, TypeError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"The formula {self.text!r} cannot be evaluated: {reason}") from None
        if values.shape[1] == 0:
            raise InputError(f"The formula {self.text!r} has neither predictors nor an intercept.")
        x = np.zeros((len(data), values.shape[1]), order="F")
        x[slice(None) if rows.all() else rows] = values
        return x, list(matrix.model_spec.column_names)


def _complete(
    areas: pd.DataFrame, usable: dict[str, np.ndarray], fault: str, skip: bool
) -> np.ndarray:
    complete = np.ones(len(areas), bool)
    for rows in usable.values():
        complete &= rows
    if not (complete.any() if skip else complete.all()):
        culprits = listing(repr(name) for name, rows in usable.items() if not rows.all())
        raise InputError(
            f"The predictor {culprits} is {fault} in {frames.name_rows(areas, ~complete)}. "
            'Correct it, or pass missing="skip" to keep those areas without an estimate.'
        )
    return complete


def _reads_as_measurements(text: pd.Series) -> bool:
    """Whether text is a column of numbers, perhaps with a typo, and not a few codes."""
    distinct = pd.Series(text.dropna().unique(), dtype="string").str.strip()
    if distinct.str.fullmatch(r"[-+]?[0-9][0-9.,eE+-]*").mean() <= 0.5:
        return False
    return bool(len(distinct) > len(text) / 2 or distinct.str.contains("[.,]").any())


def _syntax(code: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree of a term, and the stand-ins that it has for names in backticks."""
    stand_ins: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        stand_ins[key := f"backticked_{len(stand_ins)}_"] = match[1]
        return key

    return ast.parse(BACKTICKED.sub(replace, code).strip(), mode="eval").body, stand_ins


def _columns_of(factor: Any) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    tree, stand_ins = _syntax(factor.expr)
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    not_data = [call.func for call in calls]
    # The second argument of C() is a coding, such as Sum.
    not_data += [a for call in calls if ast.unparse(call.func) == "C" for a in call.args[1:]]
    not_data += [
        node.value
        for node in nodes
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in TRANSFORMS
    ]
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in not_data]
    quoted = [arg for call in calls if ast.unparse(call.func) == "Q" for arg in call.args]
    names += [str(arg.value) for arg in quoted if isinstance(arg, ast.Constant)]
    return [stand_ins.get(name, name) for name in names]


def _is_plain(node: ast.expr) -> bool:
    match node:
        case ast.Name():
            return True
        case ast.Constant(value=int() | float()):
            return True
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return _is_plain(node.operand)
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow()):
            # A power of bare numbers, such as 9**9**9, can run for ever.
            has_column = any(isinstance(part, ast.Name) for part in ast.walk(node))
            bounded = has_column or not isinstance(node.op, ast.Pow)
            return bounded and _is_plain(node.left) and _is_plain(node.right)
        case ast.Compare(ops=[ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE() | ast.Eq()]):
            return _is_plain(node.left) and _is_plain(node.comparators[0])
        case ast.Call(args=[argument], keywords=[]):
            allowed = (*PLAIN_FUNCTIONS, *(f"np.{name}" for name in NUMPY_FUNCTIONS))
            return ast.unparse(node.func) in allowed and _is_plain(argument)
    return False
