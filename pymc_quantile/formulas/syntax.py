"""A formula's text as a tree, with R's precedence. It may come from a saved file, so Python never evaluates it."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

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
            raise ValueError(
                f"`{self.tokens[-1]}` is out of place" if self.tokens[-1] else f"`{token}` is missing"
            )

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
