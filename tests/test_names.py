"""A reader should be able to search for a class by its name."""

import ast
import collections
from pathlib import Path

import torchsde_ua


def test_no_two_classes_share_a_name():
    trees = [ast.parse(x.read_text(encoding="utf-8")) for x in Path(torchsde_ua.__file__).parent.rglob("*.py")]
    counts = collections.Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert len(counts) > 100 and [name for name, count in counts.items() if count > 1] == []
