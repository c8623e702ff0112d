"""What a formula may hold. One may come from a file, so it must not run code, or run for ever."""

import ast
from collections.abc import Collection

import numpy as np

from ...errors import InputError, listing

FUNCTIONS = {
    "log": np.log,
    "log1p": np.log1p,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_CALLABLE = (*FUNCTIONS, "C", "factor", "I")
_ARITHMETIC = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Load)
_ALLOWED = f"A formula may use columns, numbers, arithmetic and {listing(_CALLABLE, 9)}."
_MOST_PRODUCTS = 20_000  # of terms, which take formulaic about a second to sort out


def _is_allowed(node: ast.AST, called: Collection[ast.AST], columns: Collection[str]) -> bool:
    if node in called:
        return isinstance(node, ast.Name) and node.id in _CALLABLE
    if isinstance(node, ast.Call):
        return not node.keywords
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.LShift):
        # Python's whole numbers have no limit, so a power of two constants could take for ever.
        return any(isinstance(part, ast.Name) and part.id in columns for part in ast.walk(node))
    return isinstance(node, _ARITHMETIC) or (isinstance(node, ast.Name) and node.id in columns)


def check_expression(code: str, columns: Collection[str]) -> None:
    """Allow only arithmetic on columns, in one factor of a term."""
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:
        raise InputError(f"{code!r} cannot be read. {_ALLOWED}") from None
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    if not all(_is_allowed(node, called, columns) for node in nodes):
        raise InputError(f"The formula cannot use that kind of expression. {_ALLOWED}")


def _products(node: ast.AST) -> float:
    """An upper bound on the products of terms that expanding this part goes through."""
    total = 0.0
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        total += _products(node.right)
        node = node.left
    if isinstance(node, ast.UnaryOp):
        return total + _products(node.operand)
    if not isinstance(node, ast.BinOp):
        return total + 1
    left = min(_products(node.left), _MOST_PRODUCTS + 1)
    right = min(_products(node.right), _MOST_PRODUCTS + 1)
    if isinstance(node.op, ast.Pow):
        power = node.right.value if isinstance(node.right, ast.Constant) else None
        is_small = isinstance(power, int) and power < np.log2(_MOST_PRODUCTS)
        return total + (left**power if is_small and isinstance(power, int) else np.inf)
    return total + left * right + (0 if isinstance(node.op, ast.MatMult) else left + right)


def check_expansion(terms: str) -> None:
    """Refuse a right-hand side such as (x + z)**40, before anything tries to expand it."""
    as_python = " ".join(terms.split()).replace("^", "**").replace("%in%", "/").replace(":", "@")
    if _products(ast.parse(as_python or "1", mode="eval").body) > _MOST_PRODUCTS:
        raise InputError(
            "The formula expands to too many terms. List the interactions that you need, and "
            "write a power of a column as I(x**2)."
        )
