"""Formulas to SymPy expressions, by recursive descent. Nothing is ever evaluated as Python."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

import sympy
from sympy.logic.boolalg import Boolean

from rl_rare.envs.errors import InputError
from rl_rare.envs.forces.formulas import added
from rl_rare.envs.forces.operations import FUNCTIONS, Function, in_range, indicator, number, power
from rl_rare.envs.text import plain, quoted, suggestion

MAX_LENGTH = 1_000_000  # enough for 200 dense combinations of 200 variables
MAX_GROWTH = 20_000  # tokens that definitions may add, beyond MAX_NESTING uses of each
MAX_NESTING = 32
MAX_TERMS = 10_000
MAX_FACTORS = 50  # the derivative of a product grows as the square of its length

NAME = re.compile(r"[^\W\d]\w*")
KEYWORDS = ("and", "or", "not")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|&&|\|\||\S")
_SYNONYMS = {"**": "^", "&": "and", "&&": "and", "|": "or", "||": "or"}
_SYNONYMS |= {spelling: word for word in KEYWORDS for spelling in (word.upper(), word.title())}
_COMPARISONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge}
_END = ""
_MODULE = re.compile(r"(?<![\w.])(?:np|numpy|math|torch|jnp|sympy|(?:scipy\.)?special)\.(\w+)")
_MODULE_CONSTANTS = {"pi": f"({math.pi!r})", "e": f"({math.e!r})"}
# A number with a comma, where it could pass for two arguments: 1,000 anywhere, or max(x, 1,500).
_COMMA = re.compile(r"(?<![\w.])(\d+),(0\d+)|, +-?([1-9]\d{0,2}),(\d{3}) *\)")
# Functions whose names are also usual for constants, so that delta(x - 1) may mean a product.
_ALSO_CONSTANTS = ("delta", "floor", "ceil", "square")

# What a name stands for: an expression, or a function with its number of arguments.
Names = Mapping[str, sympy.Expr | Function]
ANY_COUNT = -1  # of arguments, for a function that judges their number itself


def parse_formula(text: str, names: Names) -> sympy.Expr:
    """A formula whose value is a number."""
    return in_range(_numeric(_Parser(text, names).whole()))


def parse_condition(text: str, names: Names) -> Boolean:
    """Inequalities joined by and, or and not."""
    return in_range(_logical(_Parser(text, names).whole()))


def names_in(text: str) -> set[str]:
    """The names in a formula that are not those of functions it calls."""
    tokens = _written_out(*_statements(text))[0]
    return {token for index, token in enumerate(tokens) if _is_value(tokens, index)}


def unused_definitions(text: str) -> list[str]:
    """The names that a formula defines after a semicolon, and does not need."""
    tokens, definitions = _statements(text)
    used = _written_out(tokens, definitions)[1]
    return [name for name in definitions if name not in used]


def comma_in_number(before: str, after: str) -> InputError:
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}", before) and re.match(r"\d{3}(?!\d)", after):
        decimal = "" if "." in after else f", or {before}.{after} if it is a decimal comma"
        return InputError(
            f"{before},{after} has a comma. Write {before}{after} with no separator{decimal}"
        )
    return InputError(f"{before},{after} has a decimal comma. Write {before}.{after}")


def _tokens(text: str) -> list[str]:
    text = _MODULE.sub(lambda match: _MODULE_CONSTANTS.get(match[1], match[1]), text)
    if match := _COMMA.search(text):
        raise comma_in_number(*filter(None, match.groups()))
    return [_SYNONYMS.get(token, token) for token in _TOKEN.findall(text)]


def _is_value(tokens: list[str], index: int) -> bool:
    return bool(NAME.fullmatch(tokens[index])) and tokens[index + 1 : index + 2] != ["("]


def _statements(text: str) -> tuple[list[str], dict[str, list[str]]]:
    """The tokens of a formula, and of each definition after it, as in 'k*d^2; d = x - 2'."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    first, *others = map(_tokens, plain(text).split(";"))
    definitions: dict[str, list[str]] = {}
    for name, *rest in filter(None, others):
        if not NAME.fullmatch(name) or name in KEYWORDS or rest[:1] != ["="] or not rest[1:]:
            raise InputError("a definition must follow each ';', as in k*d^2; d = x - 2")
        if name in definitions:
            raise InputError(f"{quoted(name)} is defined twice. Keep one definition")
        depths = list(accumulate((token == "(") - (token == ")") for token in rest))
        if min(depths) or depths[-1]:
            raise InputError(f"the parentheses in the definition of {quoted(name)} do not match")
        definitions[name] = rest[1:]
    return first, definitions


def _written_out(
    formula: list[str], definitions: Mapping[str, list[str]]
) -> tuple[list[str], set[str]]:
    """The tokens with each definition in the place of its name, and the names that were used."""
    written: list[str] = []
    used: set[str] = set()
    longest = MAX_GROWTH + len(formula) + MAX_NESTING * sum(map(len, definitions.values()))

    def write(tokens: list[str], within: tuple[str, ...]) -> None:
        for index, token in enumerate(tokens):
            if token in within and _is_value(tokens, index):
                raise InputError(f"{quoted(token)} is defined in terms of itself")
            if len(written) > longest or len(within) > MAX_NESTING:
                raise InputError("with its definitions written out, it is too long or too nested")
            if token in definitions and _is_value(tokens, index):
                used.add(token)
                write(["(", *definitions[token], ")"], (*within, token))
            else:
                written.append(token)

    write(formula, ())
    return written, used


def _numeric(value: Any) -> sympy.Expr:
    if not isinstance(value, sympy.Expr):
        raise InputError("a condition stands where a number must. For x > 1, write step(x - 1)")
    return value


def _logical(value: Any) -> Boolean:
    if isinstance(value, sympy.Expr):
        raise InputError("a number stands where a condition must, such as x > 1")
    return value


def _folded(value: sympy.Expr) -> sympy.Expr:
    """Round a constant to a double at each step, so that it can never grow without bound."""
    return number(float(value)) if value.is_Number else value


class _Parser:
    """One method for each level of precedence, the loosest first."""

    def __init__(self, text: str, names: Names) -> None:
        tokens, definitions = _statements(text)
        self.tokens, self.names = [*_written_out(tokens, definitions)[0], _END], names
        self.defined = definitions.keys()
        # OpenMM has no pi, so that its users define their own.
        for name in sorted((self.defined & names.keys()) - {"pi", "deg"}):
            raise InputError(f"{quoted(name)} already has a meaning. Rename its definition")
        self.position = self.depth = 0

    @property
    def token(self) -> str:
        return self.tokens[self.position]

    def take(self, *wanted: str) -> str | None:
        if (token := self.token) not in wanted:
            return None
        self.position += 1
        return token

    def nested(self, rule: Callable[[], Any]) -> Any:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"the formula is nested beyond the limit of {MAX_NESTING} levels")
        value = rule()
        self.depth -= 1
        return value

    def series(self, separator: str, rule: Callable[[], Any]) -> list[Any]:
        items = [rule()]
        while self.take(separator):
            items.append(rule())
        return items

    def whole(self) -> Any:
        value = self.disjunction()
        if self.token != _END:
            raise self.unexpected()
        return value

    def disjunction(self) -> Any:
        items = self.series("or", self.conjunction)
        return sympy.Or(*map(_logical, items)) if items[1:] else items[0]

    def conjunction(self) -> Any:
        items = self.series("and", self.negation)
        return sympy.And(*map(_logical, items)) if items[1:] else items[0]

    def negation(self) -> Any:
        if self.take("not"):
            return sympy.Not(_logical(self.nested(self.negation)))
        return self.comparison()

    def comparison(self) -> Any:
        left, links = self.sum(), []
        while sign := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(_COMPARISONS[sign](in_range(_numeric(left)), in_range(_numeric(right))))
            left = right
        return sympy.And(*links) if links else left

    def sum(self) -> Any:
        terms = [self.product()]
        while self.token in ("+", "-"):  # the sign is read as part of the next term
            if len(terms) == MAX_TERMS:
                raise InputError(f"a sum is beyond the limit of {MAX_TERMS} terms")
            terms.append(self.product())
        return _folded(added(list(map(_numeric, terms)))) if terms[1:] else terms[0]

    def product(self) -> Any:
        value, count = self.signed(), 1
        while sign := self.take("*", "/"):
            if (count := count + 1) > MAX_FACTORS:
                raise InputError(f"a product is beyond the limit of {MAX_FACTORS} factors")
            value, factor = _numeric(value), _numeric(self.signed())
            if sign == "/" and factor == 0:
                raise InputError("it divides by zero")
            value = _folded(value * factor if sign == "*" else value / factor)
        return value

    def signed(self) -> Any:
        signs = ""
        while sign := self.take("+", "-"):
            signs += sign
        value = self.atom()
        if self.take("^"):
            value = power(_numeric(value), _numeric(self.nested(self.signed)))
        return -_numeric(value) if signs.count("-") % 2 else value

    def atom(self) -> Any:
        token = self.token
        if self.take("("):
            return self.closed(self.nested(self.disjunction))
        if _NUMBER.fullmatch(token):
            self.position += 1
            return number(float(token))
        if not NAME.fullmatch(token) or token in KEYWORDS:
            raise self.unexpected()
        self.position += 1
        if self.take("("):
            return self.call(token)
        if isinstance(value := self.names.get(token), sympy.Expr):
            return value
        if value or token in FUNCTIONS:
            raise InputError(f"{token} is a function. Write {token}(...)")
        cure = suggestion(token, [*self.names, *self.defined])
        if token == "e" and self.token == "^":
            cure = "For a power of e, write exp(...)"
        raise InputError(f"the name {quoted(token)} is undefined. {cure}")

    def call(self, name: str) -> sympy.Expr:
        own = {key: value for key, value in self.names.items() if isinstance(value, tuple)}
        is_value = name not in own and (name in self.names or name in self.defined)
        found = own.get(name) or FUNCTIONS.get(name.lower())
        if not found or is_value and name.lower() in _ALSO_CONSTANTS:
            cure = f"Write {name}*(...)" if is_value else suggestion(name, [*own, *FUNCTIONS])
            raise InputError(f"{quoted(name)} is not a function. {cure}")
        function, count = found
        arguments = self.closed(self.nested(lambda: self.series(",", self.disjunction)))
        if count != ANY_COUNT and len(arguments) != (count or max(2, len(arguments))):
            hint = ". Decimals take a point, not a comma" if len(arguments) > (count or 2) else ""
            raise InputError(
                f"{name} takes {count or '2 or more'} argument(s), not {len(arguments)}{hint}"
            )
        if found == FUNCTIONS["select"] and not isinstance(arguments[0], sympy.Expr):
            arguments[0] = indicator(arguments[0])
        return function(*map(_numeric, arguments))

    def closed(self, value: Any) -> Any:
        if not self.take(")"):
            raise self.unexpected()
        return value

    def unexpected(self) -> InputError:
        token = self.token
        if token == _END:
            return InputError("the formula ends too soon. Look for a missing term or ')'")
        before = self.tokens[self.position - 1] if self.position else ""
        after = self.tokens[self.position + 1]
        if token == "," and before.isdigit() and after[:1].isdigit():
            return comma_in_number(before, after)
        if token in ("=", "==", "!="):
            return InputError(f"'{token}' has no place in a formula. Regions take <, <=, > or >=")
        place = f"after {quoted(before)}" if before else "at the start"
        cure = ""
        if token == ",":
            cure = ". A list goes in [square brackets], and conditions are joined by 'and'"
        elif token == "°":
            cure = ". Angles are in radians. For degrees, write *deg"
        elif token == "(" or token[0].isalnum() and token not in KEYWORDS:
            cure = ". Write * for a product, and leave units out"
        return InputError(f"unexpected {quoted(token)} {place}{cure}")
