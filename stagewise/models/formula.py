"""Formulas in c, from users' text.

The text is parsed into a syntax tree and rebuilt from a whitelist. It is never run as code, and
sympy never sees it as a string.
"""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import mpmath
import numpy as np
import sympy
from scipy import special

from stagewise.errors import StagewiseError

MOST_CHARACTERS, MOST_PARTS, MOST_DEPTH = 400, 100, 15
_MOST_DERIVED_PARTS = 4000
_DIGITS = 450
C = sympy.Symbol("c", real=True)


def _function(name: str, derivative: Callable[[Any], Any]) -> Any:
    """A function that sympy differentiates, but never rewrites into complex parts."""
    return type(
        name, (sympy.Function,), {"fdiff": lambda self, argindex=1: derivative(self.args[0])}
    )


def _constant(value: float) -> Any:
    # Floats, because exact integers let a tower of powers grow without bound.
    return sympy.Float(repr(value), _DIGITS)


def _bell(x: Any) -> Any:
    return sympy.exp(-x * x / 2) / sympy.sqrt(2 * sympy.pi).evalf(_DIGITS)


_SIGN = _function("sign", lambda x: sympy.S.Zero)
_ABS = _function("abs", _SIGN)
_EXPM1 = _function("expm1", sympy.exp)
_NORMAL = _function("Phi", _bell)
_ROOT_TWO = sympy.sqrt(2).evalf(_DIGITS)

_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "exp": sympy.exp,
    "log": sympy.log,
    "ln": sympy.log,
    "sqrt": sympy.sqrt,
    "abs": _ABS,
    "Abs": _ABS,
    "sign": _SIGN,
    "expm1": _EXPM1,
    "tanh": _function("tanh", lambda x: 4 / (sympy.exp(x) + sympy.exp(-x)) ** 2),
    "sinh": lambda x: (sympy.exp(x) - sympy.exp(-x)) / 2,
    "cosh": lambda x: (sympy.exp(x) + sympy.exp(-x)) / 2,
    "atan": _function("atan", lambda x: 1 / (1 + x * x)),
    "erf": lambda x: 2 * _NORMAL(_ROOT_TWO * x) - 1,
    "erfc": lambda x: 2 * _NORMAL(-_ROOT_TWO * x),
    "Phi": _NORMAL,
    "phi": _bell,
}
_NAMES = {"c": C, "pi": sympy.pi.evalf(_DIGITS), "e": sympy.E, "E": sympy.E}
_NUMPY = {
    "exp": np.exp,
    "log": np.log,
    "abs": np.abs,
    "sign": np.sign,
    "expm1": np.expm1,
    "tanh": np.tanh,
    "atan": np.arctan,
    "Phi": special.ndtr,
    "Pow": np.power,
    "number": float,
}


def _subtract(left: Any, right: Any) -> Any:
    """Differences from 1 are rewritten in forms that keep their digits in the tails."""
    for one, other, sign in ((right, left, 1), (left, right, -1)):
        if one.is_Number and float(one) == 1:
            if isinstance(other, sympy.exp):
                return sign * _EXPM1(other.args[0])
            if isinstance(other, _NORMAL):
                return -sign * _NORMAL(-other.args[0])
    return left - right


def _power(base: Any, exponent: Any) -> Any:
    small_whole = exponent.is_Number and abs(exponent) <= 100 and float(exponent).is_integer()
    return base ** (int(exponent) if small_whole else exponent)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: _subtract,
    ast.Mult: operator.mul,
    ast.Div: lambda left, right: left * right**-1,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


@lru_cache(maxsize=256)
def parse(text: str) -> Any:
    """The sympy expression that `text` spells."""
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise StagewiseError(
            f"A formula is text of at most {MOST_CHARACTERS} characters. Shorten it."
        )
    try:
        tree = ast.parse(
            " ".join(text.split()).replace("^", "**").replace("−", "-"), mode="eval"
        ).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise StagewiseError(
            f'The formula "{text}" cannot be read. Check its brackets, and write products with *, '
            "as in exp(2*c)."
        ) from None
    if sum(isinstance(node, ast.expr) for node in ast.walk(tree)) > MOST_PARTS:
        raise StagewiseError(
            f"A formula can have at most {MOST_PARTS} numbers, names and operations. Simplify it."
        )
    return _build(tree, 1)


def _build(node: ast.expr, depth: int) -> Any:
    if depth > MOST_DEPTH:
        raise StagewiseError(f"A formula can be nested at most {MOST_DEPTH} deep. Simplify it.")
    match node:
        case ast.Constant(value=int() | float() as value) if (
            not isinstance(value, bool) and abs(value) < 1e100
        ):
            return _constant(value)
        case ast.Name(id=name) if name in _NAMES:
            return _NAMES[name]
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            function, parts = _OPERATORS[type(op)], [operand]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            function, parts = _OPERATORS[type(op)], [left, right]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            function, parts = _FUNCTIONS[name], [argument]
        case _:
            raise StagewiseError(
                f'"{ast.unparse(node)[:40]}" is not allowed in a formula. Use c, numbers, pi, e, '
                f"+ - * / ^ and the functions {', '.join(_FUNCTIONS)}."
            )
    result = function(*(_build(part, depth + 1) for part in parts))
    constants = result.atoms(sympy.Number, type(sympy.I), type(sympy.zoo))
    if not all(each.is_real and abs(each) < 1e100 for each in constants):
        raise StagewiseError(
            f'"{ast.unparse(node)[:40]}" is not a finite real number. Check the formula.'
        )
    return result


def derivative(expression: Any) -> Any:
    """The derivative in c, with shared parts differentiated once."""
    done: dict[Any, Any] = {}

    def of(part: Any) -> Any:
        if part not in done:
            if len(done) > _MOST_DERIVED_PARTS:
                raise StagewiseError(
                    "This formula's derivatives are too large to work with. Simplify it."
                )
            done[part] = _chain_rule(part, [of(argument) for argument in part.args])
        return done[part]

    return of(expression)


def _chain_rule(part: Any, inner: list[Any]) -> Any:
    if not any(slope != 0 for slope in inner):
        return sympy.S.One if part == C else sympy.S.Zero
    if part.is_Add:
        return sympy.Add(*inner)
    if part.is_Mul:
        return sympy.Add(
            *(
                sympy.Mul(*part.args[:i], slope, *part.args[i + 1 :])
                for i, slope in enumerate(inner)
                if slope != 0
            )
        )
    if part.is_Pow:
        base, exponent = part.args
        through_base = exponent * base ** (exponent - 1) * inner[0]
        return through_base + (part * sympy.log(base) * inner[1] if inner[1] != 0 else 0)
    return part.fdiff(1) * inner[0]


def corners(expression: Any) -> list[Any]:
    """The expressions at whose zeros the formula may have a corner or a jump."""
    return [part.args[0] for part in expression.atoms(_ABS, _SIGN)]


class Program:
    """Some expressions as a list of steps, in which each shared part is worked out once."""

    def __init__(self, *expressions: Any) -> None:
        self._steps: list[tuple[str, Any]] = []
        self._places: dict[Any, int] = {}
        self._results = [self._add(expression) for expression in expressions]
        self._numbers: dict[int, dict[int, Any]] = {}

    def _add(self, part: Any) -> int:
        if part not in self._places:
            inputs = [self._add(argument) for argument in part.args]
            self._steps.append(
                (type(part).__name__, inputs) if inputs else ("c" if part == C else "number", part)
            )
            self._places[part] = len(self._steps) - 1
        return self._places[part]

    def _run(self, c: Any, functions: Mapping[str, Any], digits: int) -> list[Any]:
        if digits not in self._numbers:
            constants = ((i, step[1]) for i, step in enumerate(self._steps) if step[0] == "number")
            self._numbers[digits] = {
                i: functions["number"](part.evalf(_DIGITS)) for i, part in constants
            }
        numbers, values = self._numbers[digits], []
        for index, (name, inputs) in enumerate(self._steps):
            if name in ("c", "number"):
                values.append(numbers.get(index, c))
            elif name in ("Add", "Mul"):
                values.append(
                    reduce(
                        operator.add if name == "Add" else operator.mul, [values[i] for i in inputs]
                    )
                )
            else:
                values.append(functions[name](*(values[i] for i in inputs)))
        return [values[place] for place in self._results]

    def floats(self, c: Any) -> list[Any]:
        return [value + np.zeros_like(c) for value in self._run(c, _NUMPY, 0)]

    def precisely(self, c: float, digits: int) -> list[Any] | None:
        """The values to so many digits, or None where they are not all finite and real."""
        context, functions = _precise(digits)
        try:
            values = self._run(context.mpf(c), functions, digits)
        except (ArithmeticError, ValueError, TypeError):
            return None
        return (
            values
            if all(isinstance(v, context.mpf) and context.isfinite(v) for v in values)
            else None
        )


@lru_cache
def _precise(digits: int) -> tuple[Any, dict[str, Any]]:
    context = mpmath.mp.clone()
    context.dps = digits

    def bounded(function: Any) -> Any:
        def guarded(x: Any) -> Any:
            if abs(x) > 1e18:  # The result's exponent alone would fill the memory.
                raise OverflowError
            return function(x)

        return guarded

    def power(base: Any, exponent: Any) -> Any:
        if base and abs(exponent) * (abs(context.mag(base)) + 1) > math.ldexp(1, 80):
            raise OverflowError
        return base**exponent

    functions = {name: bounded(getattr(context, name)) for name in ("exp", "expm1", "tanh")}
    functions |= {
        "log": context.ln,
        "abs": abs,
        "sign": context.sign,
        "atan": context.atan,
        "Phi": bounded(context.ncdf),
        "Pow": power,
        "number": context.mpf,
    }
    return context, functions


def corner_positions(expression: Any, lower: float, upper: float) -> list[float]:
    """Where, strictly inside the range, the argument of an abs or a sign changes sign."""
    from scipy.optimize import brentq

    c, found = nodes(lower, upper, 400), set()
    for argument in corners(expression):
        program = Program(argument)
        with np.errstate(all="ignore"):
            signs = np.sign(program.floats(c)[0])
            found |= set(c[signs == 0].tolist())
            for at in np.flatnonzero(signs[1:] * signs[:-1] < 0):
                found.add(
                    float(
                        brentq(
                            lambda x, p=program: float(p.floats(np.array(x))[0]),
                            c[at],
                            c[at + 1],
                            xtol=1e-15,
                        )
                    )
                )
    return sorted(position for position in found if lower < position < upper)


def nodes(lower: float, upper: float, count: int) -> Any:
    """Positions across a range, both evenly spread and crowded towards 0."""
    crowded = np.sinh(np.linspace(np.arcsinh(lower), np.arcsinh(upper), count))[1:-1]
    return np.unique(
        np.r_[np.linspace(lower, upper, count // 4), crowded, np.clip(0, lower, upper)]
    )
