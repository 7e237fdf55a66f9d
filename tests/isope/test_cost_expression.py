import math

import numpy as np
import pytest

from selfopt.control.laws.isope.expression import parse_expression

VALUES = {"a": 2.0, "b": 3.0, "FI101.PV": 5.0, "10-FI 7": 7.0, "µ": 11.0, "lambda": 13.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b * 4", 14),
        ("-a ** 2 + +b", -1),
        ("(a - b) / 4", -0.25),
        ("\n  a\n\t+ b\r\n", 5),
        ("2 * FI101.PV", 10),
        ("'10-FI 7' - a", 5),
        ("10-FI 7", 7),
        ("2 * µ", 22),
        ("'lambda' + 1", 14),
        ("max(a, b, 1) - min(a, 0)", 3),
        ("sqrt(abs(-a)) + log(exp(b))", math.sqrt(2) + 3),
        ("a * 2 ** -1", 1),
    ],
)
def test_arithmetic(text, expected):
    assert parse_expression(text, VALUES).evaluate(VALUES) == pytest.approx(expected)


def test_names_are_listed_once_in_order_and_arrays_work():
    expression = parse_expression("b * a + max(b, 1)", VALUES)
    assert expression.names == ("b", "a")
    assert expression.evaluate({"a": np.array([1, 2]), "b": np.array([0, 3])}).tolist() == [1, 9]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("a + FI101.PW", "unknown tag 'FI101.PW': did you mean 'FI101.PV'"),
        ("a.__class__", "unknown tag"),
        ("print(a)", "not allowed"),
        ("a[0]", "not allowed"),
        ("a if b else 1", "not allowed"),
        ("a ^ 2", r"'a \^ 2' is not allowed.*\*\*"),
        ("a < b", "not allowed"),
        ("min(a)", "not allowed"),
        ("a * True", "not allowed"),
        ("a * 1e999", "too large"),
        ("a * " + "9" * 400, "too large"),
        ("a +", "not arithmetic"),
        ("", "not arithmetic"),
        ("a\0", "not arithmetic"),
        ("a # steam\n + b", "comment"),
        ("1 + 2", "names no tag"),
        ("a" + "+a" * 500, "more than 200"),
        ("(" * 1000 + "a" + ")" * 1000, "not arithmetic"),
        ("a" + " " * 5000, "longer than"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_anything_else_is_refused(text, reason):
    with pytest.raises(ValueError, match=reason):
        parse_expression(text, VALUES)
