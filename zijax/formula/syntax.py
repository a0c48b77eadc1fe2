"""Read the arithmetic and the calls inside a formula's term, as R and patsy users write them."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

from zijax.errors import FormulaError
from zijax.formula.contrasts import CONTRASTS, KINDS, OTHER_CONTRASTS

# Doubled backticks mark the column that stands for a lag().
NAME = r"``[^`]+``|`[^`]+`|(?:[^\W\d]|\.[^\W\d])[\w.]*"
STRING = r"\"[^\"]*\"|'[^']*'"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

_BARE_NAME = re.compile(r"[^\W\d]\w*|`[^`]+`")
_RANGE = r"(?<![\^*])(?P<first>-?\d+)\s*:\s*(?P<last>-?\d+)"
_TOKEN = re.compile(
    rf"{STRING}|{_RANGE}|(?P<integer>\d+)L\b|{NUMBER}|(?P<name>{NAME})|%in%|%%|%/%|!=|&&?|\|\|?|[\^!~#]"
)
# As in R, "&" and "|" bind more loosely than comparisons, and "^" is a power.
_SPELLINGS = {
    "^": "**",
    "%%": "%\f",  # the form feed is white space, and marks the operator as R's
    "%/%": "//\f",
    "%in%": " in ",
    "!": " not ",
    "~": " not ",
    "#": "?",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "TRUE": "True",
    "FALSE": "False",
    **{word: word for word in ("True", "False", "and", "or", "not", "in")},
}
OPERATORS: dict[type, str] = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide",
    ast.Pow: "float_power", ast.Mod: "mod", ast.FloorDiv: "floor_divide",
    ast.USub: "negative", ast.UAdd: "positive",
}  # fmt: skip
CONDITIONS: dict[type, str] = {
    ast.Eq: "equal", ast.NotEq: "not_equal", ast.Lt: "less", ast.LtE: "less_equal",
    ast.Gt: "greater", ast.GtE: "greater_equal", ast.In: "isin",
    ast.And: "logical_and", ast.Or: "logical_or", ast.Not: "logical_not",
}  # fmt: skip
_FLAGS = ("center", "drop", "include.lowest", "intercept", "na.rm", "raw", "right", "scale")
_NODES = (
    ast.BinOp, ast.BoolOp, ast.Call, ast.Compare, ast.Constant, ast.List, ast.Load, ast.Name,
    ast.Tuple, ast.UnaryOp, ast.keyword, *OPERATORS, *CONDITIONS,
)  # fmt: skip


def as_written(text: str) -> str:
    return re.sub(r"``([^`]+)``", r"\1", text)


def _encode(name: str) -> str:
    """A Python identifier for a column name, whatever its characters."""
    return "_" + name.encode().hex()


def decode(identifier: str | None) -> str:
    return bytes.fromhex((identifier or "")[1:]).decode()


def _respell(match: re.Match) -> str:
    token = match.group()
    if match.group("first"):
        return f" {_encode('seq')}({match['first']}, {match['last']})"
    if match.group("integer"):
        return match["integer"]
    if token in _SPELLINGS or not match.group("name"):
        return _SPELLINGS.get(token, token)
    return f" {_encode(token.strip('`'))} "


class _RConventions(ast.NodeTransformer):
    """Rewrites Python's syntax tree where R or patsy would read the same text differently."""

    def __init__(self, source: str):
        self.source = source.encode()
        self.regrouped: set[ast.expr] = set()

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """R's %% and %/% bind more tightly than * and /, unless those are in brackets."""
        left, is_bare = node.left, node.left.col_offset == node.col_offset
        is_product = isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div)
        is_of_r = b"\f" in self.source[left.end_col_offset : node.right.col_offset]
        left = self.visit(left)
        right = self.visit(node.right)
        if not (is_of_r and is_bare and (is_product or left in self.regrouped)):
            return ast.BinOp(left, node.op, right)
        assert isinstance(left, ast.BinOp)
        found = ast.BinOp(left.left, left.op, ast.BinOp(left.right, node.op, right))
        self.regrouped.add(found)
        return found

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match (name := _name_of(node.func)), node.args, node.keywords:
            case "Q", [ast.Constant(value=str() as column)], []:
                return ast.Name(_encode(column), ast.Load())
        if name == "scale":
            node.args[1:] = map(_as_flag, node.args[1:])
        elif name == "C":
            node.args[1:] = map(_as_contrast, node.args[1:])
        for keyword in node.keywords:
            if (option := decode(keyword.arg)) in _FLAGS:
                keyword.value = _as_flag(keyword.value)
            elif option == "contrast" or (name, option) == ("C", "contr"):
                keyword.value = _as_contrast(keyword.value)
        return node


def _name_of(node: ast.expr) -> str | None:
    return decode(node.id) if isinstance(node, ast.Name) else None


def _as_flag(node: ast.expr) -> ast.expr:
    """T and F are R's short forms, but only where no column could be meant."""
    return ast.Constant(_name_of(node) == "T") if _name_of(node) in ("T", "F") else node


def _as_contrast(node: ast.expr) -> ast.expr:
    if (name := _name_of(node)) in KINDS:  # R's short forms
        node = ast.Name(_encode(name := f"contr.{name}"), ast.Load())
    return ast.Call(node, [], []) if name in (*CONTRASTS, *OTHER_CONTRASTS) else node


@dataclass(frozen=True)
class Expression:
    text: str
    tree: ast.expr
    key: str
    """The same for every spelling of one expression."""
    variables: tuple[str, ...]
    calls: tuple[str, ...]

    @property
    def name(self) -> str | None:
        """If it is nothing but a name."""
        return self.variables[0] if isinstance(self.tree, ast.Name) else None

    @property
    def label(self) -> str:
        return self.variables[0] if isinstance(self.tree, ast.Name) else as_written(self.text)


@lru_cache(maxsize=2**17)
def parse_expression(text: str) -> Expression:
    if _BARE_NAME.fullmatch(text):
        node = ast.Name(_encode(name := text.strip("`")), ast.Load())
        return Expression(text, node, ast.dump(node), (name,), ())
    source = _TOKEN.sub(_respell, text)
    try:
        tree = _RConventions(f"({source})").visit(ast.parse(f"({source})", mode="eval").body)
        key = ast.dump(tree)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(f"Cannot read {text!r} in the formula.") from None
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    if (
        not all(isinstance(node, _NODES) for node in nodes)
        or not all(isinstance(node, ast.Name) for node in called)
        or any(isinstance(node, ast.keyword) and node.arg is None for node in nodes)
    ):
        raise FormulaError(
            f"{text!r} uses syntax that formulas do not offer. They take column names, numbers, "
            "arithmetic, comparisons and calls."
        )
    return described(text, tree, key)


def described(text: str, tree: ast.expr, key: str) -> Expression:
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    variables = dict.fromkeys(decode(node.id) for node in names if node not in called)
    calls = dict.fromkeys(decode(node.id) for node in names if node in called)
    return Expression(text, tree, key, tuple(variables), tuple(calls))


def covariates_of(call: Expression) -> list[str]:
    """The labels of a call's unnamed arguments."""
    assert isinstance(call.tree, ast.Call)
    inside, depth, texts = call.text[call.text.index("(") + 1 : -1], 0, [""]
    for token in re.findall(rf"{STRING}|{NAME}|.", inside, re.DOTALL):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        texts[-1:] = [texts[-1], ""] if token == "," and not depth else [texts[-1] + token]
    return [parse_expression(text.strip()).label for text in texts[: len(call.tree.args)]]
