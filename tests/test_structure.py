"""The rules of docs/architecture.md that ruff and lint-imports cannot state."""

import ast
from collections import Counter
from pathlib import Path

import jaxel

ROOT = Path(jaxel.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_bytes()) for path in ROOT.rglob("*.py")}


def repeated(names):
    return {name for name, count in Counter(name.strip("_") for name in names).items() if count > 1}


def test_no_two_modules_or_classes_share_a_name():
    assert not repeated(p.parent.name if p.stem == "__init__" else p.stem for p in TREES)
    classes = (n.name for t in TREES.values() for n in ast.walk(t) if isinstance(n, ast.ClassDef))
    assert repeated(classes) == {"Regression"}  # a model and a process, both released


def test_a_package_is_used_through_the_names_that_it_exports():
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module:
                assert not (node.level and "." in node.module), (path, node.module)
                assert node.level < 2, path
                package = node.module.split(".")[1:] if node.module.startswith("jaxel.") else []
                is_private = bool(package) and package[0].startswith("_")
                assert len(package) <= 1 + is_private, (path, node.module)
                if path.parts[0] == "reproduce":  # it shows that the public names suffice
                    assert not is_private, path
