"""The text of a derived column or a condition, as a tree.

The language is a small part of SQL, and every value depends on its own row alone, so batches cannot change
it. polars' SQL parser is not used: it opens the files that a subquery names, cannot take unquoted names with
spaces, and does not say where a mistake lies. `evaluation` turns the tree into steps.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fishpower._errors import InputError, listing, printable, suggestion
from fishpower.tables.notes import counted

DATE_PARTS = ("year", "quarter", "month", "week", "day", "dayofyear")
# The smallest and the largest number of arguments of each function.
FUNCTIONS = dict.fromkeys([*DATE_PARTS, "ln", "log", "log10", "log2", "log1p", "exp", "sqrt", "abs"], (1, 1))
FUNCTIONS |= dict.fromkeys(["floor", "ceil", "sin", "cos", "radians", "upper", "lower", "length"], (1, 1))
FUNCTIONS |= dict.fromkeys(["power", "left", "right"], (2, 2))
FUNCTIONS |= {"hour": (1, 1), "round": (1, 2), "substr": (2, 3)}
FUNCTIONS |= dict.fromkeys(["least", "greatest", "coalesce", "concat"], (2, 200)) | {"if": (3, 3)}

_SYNONYMS = {"==": "=", "<>": "!=", "**": "^", "&": "and", "&&": "and", "|": "or", "!": "not", "%in%": "in"}
_SYNONYMS |= {"pow": "power", "ceiling": "ceil", "substring": "substr", "ifelse": "if", "ifnull": "coalesce"}
_COMPARISONS = ("=", "!=", "<", "<=", ">", ">=")
# How tightly each operator binds.
_POWERS = {"or": 1, "and": 2, "||": 5, "+": 6, "-": 6, "*": 7, "/": 7, "%": 7, "^": 9}
_POWERS |= dict.fromkeys([*_COMPARISONS, "is", "not", "in", "between", "like", "ilike"], 4)
_KEYWORDS = {"case", "when", "then", "else", "null", "true", "false", *filter(str.isalpha, _POWERS)}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<word>\w[\w.]*)|(?P<text>'(?:[^']|'')*')|(?P<name>"(?:[^"]|"")*"|`[^`]*`)
    |(?P<sign>%in%|\*\*|\|\||&&|[<>=!]=|<>|[-+*/%^(),<>=&|!])|(?P<stray>.)""",
    re.VERBOSE | re.DOTALL,
)
_SIGN = re.compile(r"""[-+*/%^(<>=|"`]|\b(?:like|between|is|when)\s""", re.IGNORECASE)
_DATE_PART = re.compile(r"\s*(year|quarter|month)\s*\((.+)\)\s*", re.IGNORECASE | re.DOTALL)
# Dates that have lost their quotes, as they do in a shell. 2020-04-30 is never meant as arithmetic. The other
# forms are not either, where they stand alone.
_YEAR = "(?:19|20)[0-9]{2}"
_MONTH = "(?:0?[1-9]|1[0-2])"
_DAY = "(?:0?[1-9]|[12][0-9]|3[01])"
_BARE_ISO_DATE = re.compile(rf"{_YEAR}-{_MONTH}-{_DAY}(?![0-9.])")
_BARE_DATE = re.compile(
    rf"(?:{_YEAR}/{_MONTH}/{_DAY}|{_YEAR}-(?:0[1-9]|1[0-2])|{_DAY}([-/]){_DAY}\1(?:{_YEAR}|[0-9]{{2}}))"
    r"(?![\w.]|\s*[-+*/%^])"
)
# Well inside Python's limit on recursion, and enough for a sum of as many columns.
_DEEPEST = 200
_SHOWN_AROUND = 40


class Node(NamedTuple):
    """A part of a formula.

    Attributes
    ----------
    kind : str
        "column", "number", "text", "truth" or "null"; or else an operator or a function.
    start, stop : int
        Its span in the formula's text.
    value : str
        That of a constant, or the source's own name for a column.
    parts : tuple of Node
        The operands or the arguments.
    depth : int
        The levels of nodes below it.
    """

    kind: str
    start: int
    stop: int
    value: str = ""
    parts: tuple[Node, ...] = ()
    depth: int = 0

    def nodes(self) -> list[Node]:
        """Return this node and all those below it, from left to right."""
        found = []
        waiting = [self]
        while waiting:
            found.append(waiting.pop())
            waiting.extend(reversed(found[-1].parts))
        return found

    def operands(self, *kinds: str) -> list[Node]:
        """Return what a chain of these operators joins, from left to right."""
        found = []
        waiting = [self]
        while waiting:
            node = waiting.pop()
            if node.kind in kinds:
                waiting.extend(reversed(node.parts))
            else:
                found.append(node)
        return found


class _Token(NamedTuple):
    """A word, number, text, name or sign of a formula, in its one spelling, with its span in the text."""

    kind: str
    text: str  # a word or a sign in its one spelling
    start: int
    stop: int


def may_be_formula(text: object) -> bool:
    return isinstance(text, str) and bool(_SIGN.search(text))


def enclosed(name: str) -> str:
    """Return a name as a part of a larger formula: a sum gains parentheses."""
    return f"({name})" if re.search(r"[+*/]| - ", re.sub(r"\([^()]*\)", "", str(name))) else name


def mistake(text: str, start: int, stop: int, problem: str) -> InputError:
    """Return an error that shows the formula, and points at a part of it."""
    first = max(0, start - _SHOWN_AROUND)
    before = printable(text[first:start])
    part = printable(text[start:stop][:_SHOWN_AROUND])
    shown = before + printable(text[start : start + 2 * _SHOWN_AROUND])
    pointer = " " * len(before) + "^" * max(1, len(part))
    return InputError(f"{problem} See character {start + 1} of:\n    {shown}\n    {pointer}")


def parse(text: str, table: str, columns: Sequence[object], matches: Callable[[str], list[str]]) -> Node:
    """Return the tree, or raise InputError. matches gives the columns that a name may mean."""
    if (part := _DATE_PART.fullmatch(text)) and len(found := matches(part[2])) == 1:
        return Node(part[1].lower(), 0, len(text), parts=(Node("column", *part.span(2), found[0]),), depth=1)
    return _Parser(text, table, columns, matches).whole()


class _Parser:
    """Precedence climbing. Tokens are cut on demand, since a column's name may hold spaces and signs."""

    def __init__(
        self, text: str, table: str, columns: Sequence[object], matches: Callable[[str], list[str]]
    ) -> None:
        self._text = text
        self._table = table
        self._columns = columns
        self._matches = matches
        self._names = sorted({name.strip().lower() for name in columns if isinstance(name, str)}, key=len)
        self._at = self._nesting = 0

    def whole(self) -> Node:
        node = self._expression(0)
        if (token := self._peek()).kind != "end":
            raise self._unexpected(token, "an operator such as +, = or 'and'")
        if not any(part.kind == "column" for part in node.nodes()):
            raise mistake(self._text, 0, len(self._text), "A formula must name a column.")
        return node

    def _peek(self) -> _Token:
        start = self._at
        while self._text[start : start + 1].isspace():
            start += 1
        if (found := _TOKEN.match(self._text, start)) is None:
            return _Token("end", "", start, start)
        kind = str(found.lastgroup)
        text = found[0]
        if kind in ("word", "sign"):
            text = _SYNONYMS.get(text.lower(), text.lower())
        return _Token(kind, text, start, found.end())

    def _take(self, text: str) -> bool:
        if is_there := (token := self._peek()).text == text:
            self._at = token.stop
        return is_there

    def _expect(self, text: str) -> None:
        if not self._take(text):
            raise self._unexpected(self._peek(), repr(text))

    def _unexpected(self, token: _Token, wanted: str) -> InputError:
        found = repr(self._text[token.start : token.stop][:_SHOWN_AROUND])
        problem = f"The formula has {found} where {wanted} is needed."
        if token.kind == "end":
            problem = f"The formula ends where {wanted} is needed."
        elif token.kind == "stray" and token.text in "'\"`":
            problem = "A quote in the formula is not closed."
        return mistake(self._text, token.start, token.stop, problem)

    def _node(self, kind: str, start: int, *parts: Node) -> Node:
        node = Node(kind, start, self._at, parts=parts, depth=1 + max(part.depth for part in parts))
        self._check_depth(node.depth)
        return node

    def _check_depth(self, depth: int) -> None:
        if depth > _DEEPEST:
            raise mistake(self._text, self._at, self._at, "The formula is too long or too deeply nested.")

    def _expression(self, floor: int) -> Node:
        self._nesting += 2
        self._check_depth(self._nesting)
        start = self._peek().start
        node = self._operand(floor)
        while (power := _POWERS.get((token := self._peek()).text, 0)) > floor:
            self._at = token.stop
            if token.text in _COMPARISONS and node.kind in _COMPARISONS and node.start == start:
                problem = "Comparisons cannot be chained: join them with 'and', or use 'between'."
                raise mistake(self._text, token.start, token.stop, problem)
            if power == 4 and token.text not in _COMPARISONS:
                node = self._test(token, start, node)
            else:
                right = self._expression(power - 1 if token.text == "^" else power)  # ^ binds to the right
                node = self._node(token.text, start, node, right)
        self._nesting -= 2
        return node

    def _test(self, token: _Token, start: int, subject: Node) -> Node:
        """Read the rest of 'is null', 'in', 'between' or 'like', each of which may have a 'not'."""
        is_denied = token.text == "not" or (token.text == "is" and self._take("not"))
        if token.text == "not":
            if (token := self._peek()).text not in ("in", "between", "like", "ilike"):
                raise self._unexpected(token, "'in', 'between' or 'like'")
            self._at = token.stop
        others: list[Node] = []
        if token.text == "is":
            self._expect("null")
        elif token.text == "in":
            others = self._arguments()
        else:
            others = [self._expression(4)]
            if token.text == "between":
                self._expect("and")
                others.append(self._expression(4))
        node = self._node(token.text, start, subject, *others)
        return self._node("not", start, node) if is_denied else node

    def _arguments(self) -> list[Node]:
        self._expect("(")
        arguments = [self._expression(0)]
        while self._take(","):
            arguments.append(self._expression(0))
        self._expect(")")
        return arguments

    def _operand(self, floor: int) -> Node:
        token = self._peek()
        kind, text, start, self._at = token
        if kind != "text" and (stop := self._end_of_name(start)) > token.stop:
            self._at = stop
            return self._column(self._text[start:stop], start)
        if kind == "number":
            self._refuse_date(start, is_alone=floor < _POWERS["+"])
            return Node(kind, start, self._at, text)
        if kind in ("text", "name"):
            inner = text[1:-1].replace(2 * text[0], text[0])
            return Node(kind, start, self._at, inner) if kind == "text" else self._column(inner, start)
        if text == "(":
            node = self._expression(0)
            self._expect(")")
            return node
        if text in ("-", "+", "not"):
            name = {"-": "minus", "+": "plus", "not": "not"}[text]
            return self._node(name, start, self._expression(3 if text == "not" else 8))
        if text in ("null", "true", "false"):
            return Node("null" if text == "null" else "truth", start, self._at, text)
        if text == "case" and self._peek().text == "when":
            return self._case(start)
        if kind != "word" or (text in _KEYWORDS and not self._matches(text)):
            raise self._unexpected(token, "a column, a number or text")
        if self._peek().text == "(":
            return self._call(token)
        return self._column(self._text[start : self._at], start)

    def _refuse_date(self, start: int, is_alone: bool) -> None:
        found = _BARE_ISO_DATE.match(self._text, start)
        if found is None and is_alone:
            found = _BARE_DATE.match(self._text, start)
        if found:
            problem = (
                "A date goes in single quotes, year first: '2020-04-30'. In a shell, put double quotes "
                "around the whole formula. If this is arithmetic, put spaces around its signs."
            )
            raise mistake(self._text, start, found.end(), problem)

    def _end_of_name(self, start: int) -> int:
        """Return where the longest name of a real column ends, among those that start here."""
        for name in reversed(self._names):
            stop = start + len(name)
            if self._text[start:stop].lower() == name and not re.match(r"[\w.]", self._text[stop : stop + 1]):
                return stop
        return start

    def _column(self, name: str, start: int) -> Node:
        if len(found := self._matches(name)) == 1:
            return Node("column", start, self._at, found[0])
        if found:
            problem = f"{name!r} may mean {' or '.join(map(repr, found))}. Give the exact name."
        else:
            is_value = re.search(r"(=|\bin\s*\(|like)\s*$", self._text[:start], re.IGNORECASE)
            hint = f" Text goes in single quotes: '{printable(name)}'." if is_value else ""
            problem = (
                f"There is no column {name!r} in {self._table}.{hint or suggestion(name, self._columns)} "
                f"Its columns are {listing(self._columns, 30)}."
            )
        raise mistake(self._text, start, self._at, problem)

    def _call(self, name: _Token) -> Node:
        if name.text not in FUNCTIONS:
            problem = f"There is no function {name.text!r}. The functions are {', '.join(sorted(FUNCTIONS))}."
            raise mistake(self._text, name.start, name.stop, problem)
        arguments = self._arguments()
        min_count, max_count = FUNCTIONS[name.text]
        if not min_count <= len(arguments) <= max_count:
            count = counted(max_count, "argument")
            count = f"{min_count} to {count}" if min_count < max_count else count
            raise mistake(self._text, name.start, self._at, f"The function {name.text!r} takes {count}.")
        return self._node(name.text, name.start, *arguments)

    def _case(self, start: int) -> Node:
        """Return a node whose parts are conditions and values in turn, and then the value for the rest."""
        parts = []
        while self._take("when"):
            parts.append(self._expression(0))
            self._expect("then")
            parts.append(self._expression(0))
            self._check_depth(len(parts))
        rest = self._expression(0) if self._take("else") else Node("null", self._at, self._at)
        self._expect("end")
        return self._node("case", start, *parts, rest)
