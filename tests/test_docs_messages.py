"""The troubleshooting page and the source agree: each message has a row, and each row quotes a message."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in sorted(ROOT.glob("torchsde_ua/**/*.py"))}
GAP = "…"  # stands for a value that is filled in
# Signals between the package's own parts. The user sees their text only as the reason in a warning about `compile`.
INTERNAL = {"Unsupported", "Uncompilable", "AssertionError"}
INTERNAL_FOLDER = ROOT / "torchsde_ua" / "_engine" / "native"


def definitions(tree, name):
    """What is assigned to the name, or returned by the function of that name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign) and any(getattr(target, "id", None) == name for target in node.targets):
            yield node.value
        elif isinstance(node, ast.FunctionDef) and node.name == name:
            yield from (inner.value for inner in ast.walk(node) if isinstance(inner, ast.Return))


def text(node, tree, seen=()):
    """The words of an expression that builds a string."""
    match node:
        case ast.Constant(value=str(value)):
            return value
        case ast.JoinedStr(values=parts):
            return "".join(text(part, tree, seen) for part in parts)
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return text(left, tree, seen) + text(right, tree, seen)
        case ast.FormattedValue(value=ast.Name(id=name) as value) if name.isupper():
            return text(value, tree, seen)
        case ast.FormattedValue(value=ast.Call(func=ast.Attribute(attr="format")) as value):
            return text(value, tree, seen)
        case ast.Call(func=ast.Attribute(value=value, attr="format")):
            return re.sub(r"{.*?}", GAP, text(value, tree, seen))
        case ast.Name(id=name) | ast.Call(func=ast.Name(id=name)) if name not in seen:
            for home in (tree, *TREES.values()) if name.isupper() else (tree,):
                for value in definitions(home, name):
                    return text(value, home, (*seen, name))
    return GAP


def messages():
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            match node:
                case ast.Raise(exc=ast.Call(func=kind, args=[words, *_])):
                    if ast.unparse(kind) not in INTERNAL and INTERNAL_FOLDER not in path.parents:
                        yield "Errors", f"{path.name}:{node.lineno}", text(words, tree)
                case ast.Call(func=ast.Attribute(attr="add"), args=[_, words]) if "report" in ast.unparse(node.func):
                    yield "Warnings", f"{path.name}:{node.lineno}", text(words, tree)


def quotes(section):
    """The first cell of each row, as a pattern."""
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.*?) \| \S", page.split(f"\n## {section}\n")[1].split("\n## ")[0], re.M)
    cells = [re.sub(r" \(`\w+Error`\)$", "", cell) for cell in rows if cell not in ("message", "---")]
    return {cell: re.compile(".*".join(re.escape(part.strip()) for part in cell.split(GAP))) for cell in cells}


@pytest.mark.parametrize("section", ["Warnings", "Errors"])
def test_every_message_has_a_row(section):
    found = [(place, words) for kind, place, words in messages() if kind == section]
    patterns = quotes(section).values()
    assert len(found) > 20
    missing = [f"{place}: {words}" for place, words in found if not any(quote.search(words) for quote in patterns)]
    assert not missing, "\n".join(missing)


@pytest.mark.parametrize("section", ["Warnings", "Errors"])
def test_every_row_quotes_the_source(section):
    strings = [words for kind, _, words in messages() if kind == section]
    for tree in TREES.values():  # a row may quote a sentence that is added to a message later
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        literals = (node for node in ast.walk(tree) if isinstance(node, ast.Constant | ast.JoinedStr))
        strings += [text(node, tree) for node in literals if node not in docstrings]
    stale = [cell for cell, quote in quotes(section).items() if not any(map(quote.search, strings))]
    assert not stale, "\n".join(stale)


def test_all_warnings_pass_through_the_report():
    """Otherwise the tests above would not see them."""
    warners = {path.name for path, tree in TREES.items() if "warnings.warn(" in ast.unparse(tree)}
    assert warners == {"_report.py"}
