"""Reading a formula: its text as a tree, and the terms that its operators make (Wilkinson and Rogers 1973).

The operators have R's precedence. A formula may come from a saved file, so Python never evaluates it.
"""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from pymc_quantile.formulas.bases import LEARNERS

# A limit on terms and on coefficients. The sampler's work grows with the square of their number.
MOST_COEFFICIENTS = 2000
MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh")
EXTREMES = ("minimum", "maximum")
FACTORS = ("C", "S", "T")
CODINGS = ("Treatment", "Sum")
_FUNCTIONS = ("I", *FACTORS, *CODINGS, "offset", "s", *LEARNERS, *MATHS, *EXTREMES)
_TOKEN = re.compile(
    r"""`[^`]+`|'[^']*'|"[^"]*"|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[\w.]+|\*\*|\|\||[<>=!]=|\S"""
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# From the loosest to the tightest.
_RANKED = [("|",), ("&",), COMPARISONS, ("+", "-"), ("*", "/"), (":",), ("**",)]
_RANK = {operator: rank for rank, operators in enumerate(_RANKED) for operator in operators}
_SYNONYMS = {"^": "**", "||": "|"}
_WORDS = {"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None}


class Node(NamedTuple):
    """``kind`` is column, constant, call, keyword, list, brackets or operator."""

    kind: str
    text: str
    children: tuple["Node", ...] = ()
    value: Any = None

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.text in functions

    @property
    def name(self) -> str:
        """What results call it. As in Bambi, that leaves out inner brackets and backticks."""
        return self._written(is_exact=False)

    @property
    def source(self) -> str:
        """Text that is read as this node."""
        return self._written(is_exact=True)

    def _written(self, is_exact: bool) -> str:
        inner = [child._written(is_exact) for child in self.children]
        match self.kind:
            case "column" if is_exact:
                return f"`{self.text}`"
            case "call":
                return f"{self.text}({', '.join(inner)})"
            case "list":
                return f"[{', '.join(inner)}]"
            case "keyword":
                return f"{self.text}={inner[0]}"
            case "brackets":
                return f"({inner[0]})" if is_exact else inner[0]
            case "operator":
                return f" {self.text} ".join(inner) if len(inner) == 2 else self.text + inner[0]
        return self.text


class _Parser:
    def __init__(self, text: str) -> None:
        # The next token is the last of the list, and the empty one marks the end.
        self.tokens = ["", *(_SYNONYMS.get(token, token) for token in reversed(_TOKEN.findall(text)))]

    def skip(self, token: str) -> bool:
        if found := self.tokens[-1] == token:
            self.tokens.pop()
        return found

    def expect(self, token: str) -> None:
        if not self.skip(token):
            found = self.tokens[-1]
            raise ValueError(f"`{found}` is out of place" if found else f"`{token}` is missing")

    def expression(self, loosest: int = 0) -> Node:
        node = self.operand()
        while (rank := _RANK.get(self.tokens[-1], -1)) >= loosest:
            operator = self.tokens.pop()
            if operator in COMPARISONS and node.kind == "operator" and node.text in COMPARISONS:
                raise ValueError("comparisons cannot be chained; write `I((x > 0) & (x < 1))`")
            node = Node("operator", operator, (node, self.expression(rank if operator == "**" else rank + 1)))
        return node

    def entries(self, closing: str) -> tuple[Node, ...]:
        found: list[Node] = []
        while not self.skip(closing):
            if found and not self.skip(","):
                self.expect(closing)
            node = self.expression()
            if node.kind == "column" and self.skip("="):
                node = Node("keyword", node.text, (self.expression(),))
            found.append(node)
        return tuple(found)

    def operand(self) -> Node:
        token = self.tokens.pop()
        if token in ("+", "-"):
            return Node("operator", token, (self.expression(_RANK["**"]),))
        if token in ("(", "{"):
            inner = self.expression()
            self.expect(")" if token == "(" else "}")
            return Node("brackets", "", (inner,)) if token == "(" else Node("call", "I", (inner,))
        if token == "[":
            return Node("list", "", self.entries("]"))
        if token in _WORDS:
            return Node("constant", token, value=_WORDS[token])
        if len(token) > 1 and token[0] in "'\"":
            return Node("constant", token, value=token[1:-1])
        if re.match(r"\.?\d", token):
            number = int(token) if token.isdigit() else float(token)
            return Node("constant", str(number), value=number)
        if not re.fullmatch(r"[\w.]+|`.+`", token):
            raise ValueError(f"`{token}` is out of place" if token else "it ends too soon")
        if self.skip("("):
            return Node("call", token, self.entries(")"))
        if self.tokens[-1] == "[":
            category = self.tokens[-2].strip("'\"")
            raise ValueError(f"for one category against the rest, write `I({token} == {category!r})`")
        return Node("column", token.strip("`"))


def parse(text: str) -> Node:
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("")
    return tree


def columns_in(*nodes: Node) -> list[str]:
    names = []
    for node in nodes:
        # A factor's other arguments name a coding, so a column may be called `Treatment`.
        inside = node.children[:1] if node.calls(*FACTORS) else node.children
        names += [node.text] if node.kind == "column" else columns_in(*inside)
    return list(dict.fromkeys(names))


def ranked_columns(*parts: Node) -> list[str]:
    """The columns whose order a comparison relies on."""
    nodes = [node for part in parts for node in part.walk() if node.kind == "operator"]
    return columns_in(*(node for node in nodes if node.text in ("<", "<=", ">", ">=")))


# A product of columns and calls. The intercept is the empty product.
Term = tuple[Node, ...]


def term_name(term: Term) -> str:
    return ":".join(part.name for part in term)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Node], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(found) > MOST_COEFFICIENTS:
            raise ValueError(f"it has over {MOST_COEFFICIENTS:,} terms")
    return list(found.values())


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(one + other for one, other in itertools.product(left, right))


def _without(terms: list[Term], others: list[Term]) -> list[Term]:
    unwanted = set(map(frozenset, others))
    return [term for term in terms if frozenset(term) not in unwanted]


def _is_group_term(node: Node) -> bool:
    return node.kind == "brackets" and node.children[0][:2] == ("operator", "|")


def _expand(node: Node) -> list[Term]:
    """The terms of a part of a formula that says nothing of the intercept or of groups."""
    if node.kind in ("column", "call"):
        return [(node,)]
    if node.kind == "brackets":
        return _expand(node.children[0])
    if node.kind != "operator" or len(node.children) != 2:
        raise ValueError(f"`{node.name}` is out of place")
    first, second = node.children
    left = _expand(first)
    match node.text:
        case "+":
            return _distinct(left + _expand(second))
        case "-":
            terms = _without(left, _expand(second))
        case ":":
            terms = _products(left, _expand(second))
        case "*":
            terms = _distinct(left + _expand(second) + _products(left, _expand(second)))
        case "/":
            terms = _distinct(left + _products([sum(left, ())], _expand(second)))
        case "**":
            terms = left
            for _ in range(min(second.value, len(left)) - 1 if isinstance(second.value, int) else 0):
                terms = _distinct(terms + _products(terms, left))
        case _:
            raise ValueError(f"`{node.text}` is out of place")
    # An operator that leaves the terms as they were was meant as arithmetic, or as part of a name.
    if terms == left:
        raise ValueError(f"its `{node.text}` changes no term")
    return terms


def _summands(node: Node, sign: str = "+") -> list[tuple[str, Node]]:
    if node.kind == "operator" and node.text in ("+", "-") and sign == "+":
        *first, last = node.children
        return [*(summand for child in first for summand in _summands(child)), *_summands(last, node.text)]
    if node.kind == "brackets" and sign == "+" and any(map(_is_group_term, node.children[0].walk())):
        return _summands(node.children[0])
    return [(sign, node)]


def _read_sum(node: Node) -> tuple[list[Term], list[Node]]:
    """The terms, with the intercept first if there is one, and the group terms' `|` nodes."""
    if node[:2] == ("operator", "|"):
        raise ValueError("`|` is out of place; a group term goes in brackets")
    has_intercept = True
    terms: list[Term] = []
    bars = []
    for sign, summand in _summands(node):
        if summand.kind == "constant" and summand.text in ("0", "1"):
            has_intercept = (sign == "+") == (summand.text == "1")
        elif sign == "+" and _is_group_term(summand):
            bars.append(summand.children[0])
        elif sign == "+":
            terms = _distinct(terms + _expand(summand))
        elif summand.kind == "constant" or _without(terms, _expand(summand)) == terms:
            raise ValueError("its `-` changes no term")
        else:
            terms = _without(terms, _expand(summand))
    return ([(), *terms] if has_intercept else terms), bars


def _grouping_column(part: Node) -> str:
    inner = part.children[0] if part.calls("C") and part.children else part
    if inner.kind != "column":
        raise ValueError(f"the groups must be a column; add `{part.name}` to the table")
    return inner.text


def _check_calls(term: Term, is_common: bool) -> None:
    for node in itertools.chain(*(part.walk() for part in term)):
        is_numpy = node.text.removeprefix("np.") in MATHS + EXTREMES
        if node.kind == "call" and node.text not in _FUNCTIONS and not is_numpy:
            raise ValueError(
                f"The term `{term_name(term)}` calls `{node.text}`, which formulas do not have. Add its result to "
                f"the table as a column. They have: {', '.join(_FUNCTIONS)}. `C(x)` is a factor, and `s(x)` a curve."
            )
        if node.calls("s", "offset") and not (is_common and term == (node,)):
            raise ValueError(
                f"`{node.name}` must be a term of its own, outside interactions, calls and group terms. For a curve "
                "in each category, write `s(x, by=f)`."
            )


class Formula:
    """A formula, read and checked. ``response`` is None if it has no left side."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise TypeError(f'`formula` must be text such as "y ~ x + (1|g)", got a {type(text).__name__}.')
        left, tilde, right = (part.strip() for part in text.partition("~"))
        if not tilde or not right:
            raise ValueError(f'`formula` needs a `~` and terms after it, as in "y ~ x"; got {text!r}.')
        if "(" in left and not left.startswith("`"):
            raise ValueError(
                f'The left side of `formula` must be a column, got `{left}`. For a logarithm pass `link="log"`, '
                "and for censoring `event=`, `right_censored=`, or `lower=` and `upper=`."
            )
        self.text = text
        self.response = left.strip("`") or None
        # Each grouping factor's columns, and the pairs of a term that varies and its factor.
        self.factors: dict[str, list[str]] = {}
        self.varying: list[tuple[Term, str]] = []
        try:
            self.common, bars = _read_sum(parse(right))
            for bar in bars:
                self._add_group_terms(*bar.children)
        except ValueError as error:
            raise ValueError(
                f"`formula` has a term that is not supported, or cannot be read: {right!r} ({error}). Terms look "
                "like `x`, `a:b`, `a*b`, `s(x)`, `(1|g)`, `(1|g/h)` and `(x|g)`, with `+` between them. Arithmetic "
                "and comparisons go inside `I()`, and a name with spaces or signs goes in backticks: `HLA-A`."
            ) from None
        terms = self.common + [term for term, _ in self.varying]
        for place, term in enumerate(terms):
            _check_calls(term, is_common=place < len(self.common))
        self.parts = list(dict.fromkeys(itertools.chain(*terms)))
        self.covariates = columns_in(*self.parts)
        self.columns = list(dict.fromkeys(itertools.chain(self.covariates, *self.factors.values())))
        if self.response in self.columns:
            raise ValueError(f"`formula` has {self.response!r} on both sides. Leave it out on the right.")

    def _add_group_terms(self, left: Node, right: Node) -> None:
        terms, nested = _read_sum(left)
        if nested or not terms:
            raise ValueError(f"`{left.name}` cannot vary between groups")
        for term, factor in itertools.product(terms, _expand(right)):
            columns = [_grouping_column(part) for part in factor]
            same = (name for name, own in self.factors.items() if set(own) == set(columns))
            name = next(same, term_name(factor))
            self.factors.setdefault(name, columns)
            if (term, name) not in self.varying:
                self.varying.append((term, name))
