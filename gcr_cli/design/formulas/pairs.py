"""Pairs of rows, and the expressions on them."""

import ast
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from gcr_cli.design.relations.lookup import Linked, id_arguments
from gcr_cli.errors import InputError, listing
from gcr_cli.numerics.arrays import Array, spans, starts_of
from gcr_cli.spec.evaluate import Evaluator, Value, combine, numeric
from gcr_cli.spec.expression import LOOKUPS, PAIR_FUNCTIONS, function_name, operands, unparse
from gcr_cli.spec.transforms import State
from gcr_cli.tables.column import Column, Labels
from gcr_cli.tables.ids import match_ids
from gcr_cli.tables.typing import warn_of_hidden_codes

CHUNK = 1 << 14
EARTH_RADIUS = 6371.0  # km, the mean
PairInputs = Mapping[str, Column]  # what each row brings to a pair function, by `input_key`


class PairIndex:
    """Numbers the pairs j < k inside runs of rows: (0,1), (0,2), (1,2), (0,3), and so on."""

    def __init__(self, starts: Array) -> None:
        self.starts, sizes = starts, np.diff(starts)
        self.offsets = starts_of(sizes * (sizes - 1) // 2)

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def at(self, numbers: Array) -> tuple[Array, Array, Array]:
        """Each numbered pair's run, and its first and second rows."""
        run = np.searchsorted(self.offsets, numbers, side="right") - 1
        within = numbers - self.offsets[run]
        second = ((1 + np.sqrt(8.0 * within + 1)) / 2).astype(np.int64)
        return run, self.starts[run] + within - second * (second - 1) // 2, self.starts[run] + second

    def all(self) -> tuple[Array, Array, Array]:
        return self.at(np.arange(len(self)))

    def chunks(self, size: int = CHUNK) -> Iterator[tuple[Array, Array, Array]]:
        sizes = np.diff(self.starts)
        each = int(self.offsets[1]) if len(self) and (sizes == sizes[0]).all() else 0
        if not 0 < each <= size:
            for span in spans(len(self), size):
                yield self.at(np.arange(span.start, span.stop))
            return
        # Runs of one length repeat one pattern, which spares the search.
        second, first = np.tril_indices(sizes[0], -1)
        for span in spans(len(sizes), size // each):
            runs, starts = np.arange(span.start, span.stop), self.starts[span, None]
            yield np.repeat(runs, each), (starts + first).ravel(), (starts + second).ravel()


def atoms(tree: ast.AST) -> Iterator[ast.Name | ast.Call]:
    """The bare columns and the calls of pair functions in a pair expression."""
    if isinstance(tree, ast.Name) or (isinstance(tree, ast.Call) and function_name(tree) in PAIR_FUNCTIONS):
        yield tree
    else:
        for child in operands(tree):
            yield from atoms(child)


def row_inputs(tree: ast.AST) -> Iterator[tuple[str, ast.expr]]:
    """The row expressions inside a pair expression, each with the pair function that takes it.

    Where the meaning of one depends on the others, the function is given by its `call_key`. A lookup has only its ids.
    """
    for atom in atoms(tree):
        name = function_name(atom) or ""
        if isinstance(atom, ast.Name):
            yield "", atom
        elif name in LOOKUPS:
            yield from ((call_key(atom), argument) for argument in id_arguments(atom))
        else:
            yield from ((call_key(atom) if name == "matches" else name, argument) for argument in atom.args)


def call_key(call: ast.Call) -> str:
    return f"{function_name(call)} {ast.dump(call)}"


def input_key(function: str, argument: ast.expr) -> str:
    return f"{function}:{ast.dump(argument)}"


def evaluate_inputs(trees: Iterable[ast.expr], rows: Evaluator, starts: Array) -> dict[str, Column]:
    """The inputs of these pair expressions, for rows that are sorted into runs at `starts`."""
    inputs: dict[str, Column] = {}
    for atom in (found for tree in trees for found in atoms(tree)):
        columns = [_of_cluster(atom, rows, starts)] if isinstance(atom, ast.Name) else _arguments(atom, rows)
        inputs.update(zip(_keys(atom), columns, strict=True))
    return inputs


def _keys(atom: ast.Name | ast.Call) -> list[str]:
    """Those of its inputs. A lookup has one, whatever the number of its columns."""
    if isinstance(atom, ast.Call) and function_name(atom) in LOOKUPS:
        return [call_key(atom)]
    return [input_key(*used) for used in row_inputs(atom)]


def _of_cluster(node: ast.Name, rows: Evaluator, starts: Array) -> Column:
    column, name = rows.column(node), unparse(node)
    if varies_within(column.data, starts).any():
        raise InputError(
            f"'{name}' varies within a cluster, so a pair has two values of it.",
            f"Say how to combine them: same({name}), lag({name}), mean({name}), both({name} == ...) or pair({name}).",
        )
    return column


def _arguments(call: ast.Call, rows: Evaluator) -> list[Column]:
    function, arguments = function_name(call), call.args
    if function in LOOKUPS:
        return [rows.lookup(call_key(call))]
    if function == "matches":
        return [Column(codes) for codes in match_ids([[rows.column(argument)] for argument in arguments])[0]]
    if function == "great_circle":
        return [_degrees(arguments[0], rows, "latitude", 90), _degrees(arguments[1], rows, "longitude", 360)]
    if function in ("both", "either"):
        return [numeric(rows.truth(arguments[0]))]
    if function == "pair":
        return [rows.column(arguments[0]).as_text()]
    if function == "same":
        return [rows.column(arguments[0])]
    if function in ("lag", "distance"):
        return [numeric(positions(rows.column(argument), unparse(argument))) for argument in arguments]
    return [numeric(rows.numbers(arguments[0]))]


def _degrees(node: ast.expr, rows: Evaluator, what: str, most: int) -> Column:
    values = rows.numbers(node)
    if (is_beyond := np.abs(values) > most).any():
        raise rows.refusal(
            is_beyond,
            f"'{unparse(node)}' lies outside -{most} to {most}, so it is no {what} in degrees.",
            "The order is great_circle(latitude, longitude). For coordinates on a map's grid, use distance(x, y).",
        )
    return numeric(values)


def positions(column: Column, name: str) -> Array:
    """The values between which lags are taken: numbers, days, or places among the levels that the spec lists."""
    if column.in_steps:
        return np.where(column.missing(), np.nan, column.data)
    if column.names is not None and column.numbers is None:
        raise InputError(
            f"'{name}' holds text ({listing(column.names, 3)}), which has no lags.",
            "List its `levels` in order, and each counts as one step; or use a column of numbers.",
        )
    warn_of_hidden_codes(name, column)
    return column.values()


def varies_within(values: Array, starts: Array) -> Array:
    """Marks the rows whose value differs from that of their run's first row."""
    first = np.repeat(values[starts[:-1]], np.diff(starts), axis=0)
    return (values != first) & ((values == values) | (first == first))


def gaps(first: Array, second: Array) -> Array:
    """|first − second|, without the rounding noise that would make 0.3 − 0.2 differ from 0.2 − 0.1."""
    gap = np.abs(first - second)
    if (gap == np.round(gap)).all():
        return gap
    size = np.maximum(np.maximum(np.abs(first), np.abs(second)), 1e-200)
    scale = 10.0 ** (13 - np.ceil(np.log10(size)))
    return np.round(gap * scale) / scale


class PairEvaluator(Evaluator):
    """Evaluates pair expressions on the pairs (first[i], second[i])."""

    def __init__(self, inputs: PairInputs, first: Array, second: Array, state: State, strict: bool = False) -> None:
        super().__init__(
            lambda name: inputs[input_key("", ast.Name(name, ast.Load()))].take(first), len(first), state, strict
        )
        self.inputs, self.first, self.second = inputs, first, second

    def call(self, node: ast.Call) -> Value:
        name = function_name(node)
        if name not in PAIR_FUNCTIONS:
            return super().call(node)
        columns = [self.inputs[key] for key in _keys(node)]
        sides = [(column.data[self.first], column.data[self.second]) for column in columns]
        a, b = sides[0]
        if isinstance(columns[0], Linked):
            return columns[0].between(a, b)
        match name:
            case "matches":  # a missing value, whose code is -1, matches nothing
                return numeric(((a == sides[1][1]) & (a >= 0)) | ((b == sides[1][0]) & (b >= 0)))
            case "great_circle":
                return numeric(great_circle(sides[0], sides[1]))
            case "same":
                unknown = columns[0].take(self.first).missing() | columns[0].take(self.second).missing()
                return numeric(np.where(unknown, np.nan, a == b))
            case "both" | "either":
                return numeric(combine([a, b], name == "either"))
            case "lag":
                return numeric(gaps(a, b))
            case "distance":
                return numeric(functools.reduce(np.hypot, [gaps(*side) for side in sides]))
            case "mean":
                return numeric((a + b) / 2)
            case "pair":
                return _level_pairs(a, b, columns[0].names or [])
        return numeric({"min": np.minimum, "max": np.maximum, "product": np.multiply}[name](a, b))

    def why_missing(self, trees: Iterable[ast.expr], pair: int) -> tuple[str, str] | None:
        """What these expressions lack for one pair, and a remedy; None if they lack nothing."""
        ends = np.array([self.first[pair], self.second[pair]])
        for atom in (found for tree in trees for found in atoms(tree)):
            for key, (_, argument) in zip(_keys(atom), row_inputs(atom), strict=False):
                column, name = self.inputs[key].take(ends), unparse(argument)
                if column.missing().any():
                    return (
                        f"'{name}' is missing",
                        f"Give such pairs a value, as in ifelse(either(missing({name})), 0, ...); or leave those rows "
                        f"out with `where: not missing({name})`.",
                    )
                if isinstance(column, Linked) and column.between(column.data[:1], column.data[1:]).missing().any():
                    return column.why_missing(*column.data)
        return None


def great_circle(latitudes: tuple[Array, Array], longitudes: tuple[Array, Array]) -> Array:
    """The distance in km between pairs of points in degrees, by the haversine formula."""
    north, east = np.radians(gaps(*latitudes)), np.radians(gaps(*longitudes) % 360)
    widths = np.cos(np.radians(latitudes[0])) * np.cos(np.radians(latitudes[1]))
    haversine = np.sin(north / 2) ** 2 + widths * np.sin(east / 2) ** 2
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1.0)))


def _level_pairs(a: Array, b: Array, names: list[str]) -> Column:
    low, high = np.minimum(a, b).astype(np.int64), np.maximum(a, b)
    numbered = Labels.of_numbers(np.where(low < 0, np.nan, low * len(names) + high))
    ends = (divmod(int(number), len(names)) for number in numbered.names)
    return Column(numbered.codes, [f"{names[j]}:{names[k]}" for j, k in ends], kind="text")


def order_level_pairs(found: list[str], names: list[str]) -> list[str]:
    """Levels of pair(x) in the order of x's own levels, `names`."""
    return sorted(found, key=level_pair_rank(names))


def level_pair_rank(names: list[str]) -> Callable[[str], int]:
    """A function from a level of pair(x) to its rank. The levels of x may themselves hold colons."""
    place = {name: index for index, name in enumerate(names)}

    def rank(level: str) -> int:
        cuts = (at for at, letter in enumerate(level) if letter == ":")
        halves = ((level[:at], level[at + 1 :]) for at in cuts)
        return next((place[a] * len(place) + place[b] for a, b in halves if a in place and b in place), len(place) ** 2)

    return rank
