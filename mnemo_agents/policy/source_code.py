"""Reads a function's source, for the fingerprint: its text, and what it changes as it runs."""

import ast
import inspect
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

# The methods by which a list, a dict, a set or a deque is changed.
_ADDING = {"add", "append", "appendleft", "extend", "extendleft", "insert", "setdefault", "update"}
_REMOVING = {"clear", "discard", "pop", "popitem", "popleft", "remove", "subtract"}
_CHANGING = _ADDING | _REMOVING | {"move_to_end", "reverse", "rotate", "sort"}
# The methods of a policy that take functions by keyword.
_DECLARING = {"compensable", "contract", "reads", "requires", "writes"}


def text_of(code: object) -> str:
    """The source of a function or a class. Without any, its name and its bytecode."""
    try:
        return inspect.getsource(code)  # type: ignore[arg-type]
    except (OSError, TypeError):  # typed at a prompt, or not a function
        text: str = getattr(code, "__qualname__", type(code).__qualname__)
        compiled = getattr(code, "__code__", None)
        if isinstance(compiled, CodeType):
            constants = [c for c in compiled.co_consts if isinstance(c, str | int | float)]
            text += f"{compiled.co_code.hex()}{compiled.co_names}{constants}"
        return text


def missing_from_text(compiled: CodeType) -> object:
    """What `text_of` does not tell of a function's code. None if it tells all."""
    if _definitions_on_its_line(compiled) is None:
        has_more = any(not isinstance(c, str | int | float | None) for c in compiled.co_consts)
        return compiled if has_more else None
    if compiled.co_name != "<lambda>":
        return None
    own = definition_of(compiled)
    if not isinstance(own, ast.Lambda):  # Python was told to keep no columns
        return compiled if len(_definitions_on_its_line(compiled) or ()) > 1 else None
    # The text of a lambda is its whole first line, and may stop there although the lambda goes on.
    last_line = own.lineno + len(inspect.getsourcelines(compiled)[0]) - 1
    if (own.end_lineno or 0) > last_line or _follows_a_like_lambda(own, compiled):
        return ast.unparse(own)
    return None


def definition_of(compiled: CodeType) -> Definition | None:
    """The syntax tree of a function, if its source is at hand."""
    found: Definition | None = None
    for node in _definitions_on_its_line(compiled) or ():
        if isinstance(node, ast.Lambda):
            # An inner lambda comes after the one that holds it, and so wins.
            if compiled.co_name == "<lambda>" and _is_compiled_from(compiled, node.body):
                found = node
        elif node.name == compiled.co_name:
            found = node
    return found


def changes_in(definition: Definition) -> Iterator[ast.expr]:
    """The expressions that a function assigns to, deletes, or changes by a method."""
    for node in ast.walk(definition):
        if isinstance(node, ast.Attribute) and node.attr in _CHANGING:
            yield node.value
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            yield node


def rebound_in(definition: Definition) -> Iterator[str]:
    """The closed-over variables to which a function gives new values."""
    for node in ast.walk(definition):
        if isinstance(node, ast.Nonlocal):
            yield from node.names


def _follows_a_like_lambda(own: ast.Lambda, compiled: CodeType) -> bool:
    """Whether an earlier lambda of the same line could have been declared in this one's place."""
    if own in _parsed(_file_of(compiled)).declared_in_place:
        return False
    for other in _definitions_on_its_line(compiled) or ():
        is_earlier = (other.end_lineno, other.end_col_offset) <= (own.lineno, own.col_offset)
        if is_earlier and isinstance(other, ast.Lambda):
            return True
    return False


def _is_compiled_from(compiled: CodeType, body: ast.expr) -> bool:
    first, last = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    for line, end_line, column, end_column in compiled.co_positions():
        if line and end_column and first <= (line, column) and (end_line, end_column) <= last:
            return True
    return False


def _definitions_on_its_line(compiled: CodeType) -> list[Definition] | None:
    return _parsed(_file_of(compiled)).by_line.get(compiled.co_firstlineno)


def _file_of(compiled: CodeType) -> str:
    try:
        return "".join(inspect.findsource(compiled)[0])
    except OSError:
        return ""


class _File:
    """The functions of one source file."""

    def __init__(self, tree: ast.AST) -> None:
        self.by_line: dict[int, list[Definition]] = {}
        # The text of a declaration says which of its lambdas has which part, as in `observes=`.
        self.declared_in_place: set[ast.expr] = set()
        for node in ast.walk(tree):
            if isinstance(node, Definition):
                first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
                self.by_line.setdefault(first, []).append(node)
            elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _DECLARING:
                self.declared_in_place.update(keyword.value for keyword in node.keywords)


@lru_cache(maxsize=32)
def _parsed(text: str) -> _File:
    try:
        return _File(ast.parse(text))
    except (SyntaxError, ValueError):  # the file has been edited since it was imported
        return _File(ast.parse(""))
