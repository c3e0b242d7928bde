"""Reads an equation in a fit's parameters, and evaluates it with its exact gradient. Nothing is ever compiled."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli.errors import InputError, joined, listing, suggest
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import function_name, parse_expression

# From the arguments, the value and then the derivative in each argument.
_OPERATIONS: dict[str, Callable[..., tuple[Array | float, ...]]] = {
    "+": lambda a, b: (a + b, 1.0, 1.0),
    "-": lambda a, b: (a - b, 1.0, -1.0),
    "*": lambda a, b: (a * b, b, a),
    "/": lambda a, b: (a / b, 1 / b, -a / b / b),
    "^": lambda a, b: (a**b, b * a ** (b - 1), a**b * np.log(a)),
    "exp": lambda a: (np.exp(a), np.exp(a)),
    "log": lambda a: (np.log(a), 1 / a),
    "log2": lambda a: (np.log2(a), 1 / (a * np.log(2))),
    "log10": lambda a: (np.log10(a), 1 / (a * np.log(10))),
    "sqrt": lambda a: (np.sqrt(a), 0.5 / np.sqrt(a)),
}
_SYMBOLS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
FUNCTIONS = tuple(name for name in _OPERATIONS if name.isalnum())


@dataclass(frozen=True)
class Linear:
    """The function form @ (θ, 1)."""

    form: Array  # (P + 1,)

    def at(self, thetas: Array) -> tuple[Array, Array]:
        """The values (n,) and gradients (n, P) at n values of θ (n, P)."""
        used = np.flatnonzero(self.form[:-1])
        return thetas[:, used] @ self.form[used] + self.form[-1], np.broadcast_to(self.form[:-1], thetas.shape)

    def parts(self) -> Iterator[Function]:
        yield self


@dataclass(frozen=True)
class Operation:
    """A function of θ that is not linear."""

    name: str
    arguments: tuple[Function, ...]

    def at(self, thetas: Array) -> tuple[Array, Array]:
        """As `Linear.at`. Where the function has no value or no derivative, the result is not finite."""
        values, gradients = zip(*(argument.at(thetas) for argument in self.arguments), strict=True)
        with np.errstate(all="ignore"):
            value, *derivatives = _OPERATIONS[self.name](*values)
            steps = zip(self.arguments, derivatives, gradients, strict=True)
            gradient = sum(
                (np.reshape(outer, (-1, 1)) * inner for argument, outer, inner in steps if not is_constant(argument)),
                np.zeros(thetas.shape),
            )
        return np.asarray(value), gradient

    def parts(self) -> Iterator[Function]:
        """The function itself, and all that it is made of."""
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    def singular_argument(self) -> tuple[Function, str] | None:
        """The argument at whose 0 the operation has no derivative, with a name for it."""
        first, last = self.arguments[0], self.arguments[-1]
        if self.name == "/":
            return last, "denominator"
        if self.name == "^":
            is_whole = isinstance(last, Linear) and is_constant(last) and last.form[-1] == abs(round(last.form[-1]))
            return None if is_whole else (first, "base of a power")
        return (first, f"argument of {self.name}") if self.name in FUNCTIONS and self.name != "exp" else None


Function = Linear | Operation


def is_constant(function: Function) -> bool:
    return isinstance(function, Linear) and not function.form[:-1].any()


def linear_parts(function: Function) -> Array:
    """The coefficients (k, P) of the linear combinations through which the function depends on θ."""
    parts = function.parts()
    return np.array([part.form[:-1] for part in parts if isinstance(part, Linear) and not is_constant(part)])


@dataclass(frozen=True)
class Constraint:
    text: str
    function: Function  # the left side minus the right side
    is_equation: bool  # otherwise the right side is an implied 0


def spelling(name: str) -> str:
    """A form of the name that ignores spaces, and how a power is written."""
    return "".join(name.split()).replace("^", "**")


def parse_constraint(text: str, names: Sequence[tuple[str, str]]) -> Constraint:
    """`names` holds the part and the name of each parameter."""
    sides, unit = re.split("==?", _with_numbered_parameters(text, names)), np.eye(len(names) + 1)
    problem = InputError(
        f'--constraint \'{text}\' must be one equation in the parameters, as in "2 * a - b = 0" or "a / b = 1".',
        f"It may hold numbers, brackets, + - * / ^, and the functions {joined(FUNCTIONS)}.",
    )

    def read(node: ast.expr) -> Function:
        match node:
            case ast.Name(id=name) if name[1:].isdecimal() and int(name[1:]) < len(names):
                return Linear(unit[int(name[1:])])
            case ast.Constant(value=int(number) | float(number)) if number < 1e300:
                return Linear(unit[-1] * float(number))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return _apply("*", read(operand), Linear(unit[-1] * (-1 if isinstance(sign, ast.USub) else 1)))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _SYMBOLS:
                return _apply(_SYMBOLS[type(operator)], read(left), read(right))
            case ast.Call(args=[argument]) if (called := function_name(node)) in FUNCTIONS:
                return _apply(str(called), read(argument))
        raise problem

    if len(sides) > 2:
        raise problem
    try:
        with np.errstate(all="ignore"):
            function = _apply("-", *(read(parse_expression(side).tree) for side in [*sides, "0"][:2]))
    except InputError:
        raise problem from None
    if not all(np.isfinite(part.form).all() for part in function.parts() if isinstance(part, Linear)):
        raise InputError(
            f"--constraint '{text}' holds a number that is not finite.", "Look for a division by 0, or a log of 0."
        )
    if is_constant(function):
        raise problem
    return Constraint(text, function, len(sides) == 2)


def _apply(name: str, *arguments: Function) -> Function:
    """The operation on these arguments, as a `Linear` wherever it is one."""
    operation, forms = Operation(name, arguments), [part.form for part in arguments if isinstance(part, Linear)]
    if len(forms) < len(arguments):
        return operation
    a, b, are_constant = forms[0], forms[-1], list(map(is_constant, arguments))
    if name in ("+", "-"):
        return Linear(a + b if name == "+" else a - b)
    if name == "*" and any(are_constant):
        return Linear(b * a[-1] if are_constant[0] else a * b[-1])
    if name == "/" and are_constant[1]:
        return Linear(a / b[-1])
    if all(are_constant):
        return Linear(np.append(np.zeros(len(a) - 1), operation.at(np.zeros((1, len(a) - 1)))[0]))
    return operation


def _with_numbered_parameters(text: str, names: Sequence[tuple[str, str]]) -> str:
    """The text with `#3` in place of the name of parameter 3, and so on."""
    places: dict[str, list[int]] = {}
    for at, (part, name) in enumerate(names):
        for written in (name, f"{part}/{name}"):
            places.setdefault(written, []).append(at)

    def number(found: re.Match[str]) -> str:
        alike = (at for name, members in places.items() if spelling(name) == spelling(found[1]) for at in members)
        members = places.get(found[1]) or list(alike)
        if len(members) > 1:
            options = listing("/".join(names[at]) for at in members)
            raise InputError(
                f"--constraint: '{found[1]}' is in several parts of the model.", f"Write one of {options}."
            )
        return f" `#{members[0]}` "

    # Names hold brackets, colons and even minus signs, so they are matched whole, the longest first.
    patterns = "|".join(map(_pattern, sorted(places, key=len, reverse=True)))
    numbered = re.sub(rf"`?(?<![\w.])({patterns})(?![\w.\[:])`?", number, text)
    leftover = re.search(rf"(?<![\w.])(?!(?:{'|'.join(FUNCTIONS)})\s*\()[^\W\d][^\s=+*]*", numbered)
    if leftover is None:
        return numbered
    if call := re.match(r"([\w.]+)\s*\([\s(+-]*`#", numbered[leftover.start() :]):
        raise InputError(
            f"--constraint: the fit has no such parameter, and there is no function '{call[1]}'.",
            f"The functions are {joined(FUNCTIONS)}.",
        )
    word = re.sub(r"[/^].*", "", leftover[0]) if leftover[0].partition("/")[0] not in dict(names) else leftover[0]
    while word.endswith(")") and word.count(")") > word.count("("):
        word = word[:-1]
    raise InputError(f"--constraint: the fit has no parameter '{word}'.", suggest(word, [name for _, name in names]))


def _pattern(name: str) -> str:
    """Matches the name. One such as log(x + 1) may be spaced in any way, or it would pass for a function of x."""
    if name in FUNCTIONS:
        return rf"{name}(?!\s*\()"
    if "(" not in name:
        return re.escape(name)
    tokens = re.findall(r"\w+|\*\*|\S", name)
    return r"\s*".join(r"(?:\*\*|\^)" if token in ("**", "^") else re.escape(token) for token in tokens)
