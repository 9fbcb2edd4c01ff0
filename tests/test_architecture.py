"""What the layers of import-linter cannot say."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import markovrel

SOURCE = Path(markovrel.__file__).parent
MODULES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in SOURCE.rglob("*.py")
}


def imports(tree):
    for found in ast.walk(tree):
        if isinstance(found, ast.ImportFrom) and found.module.startswith("markovrel"):
            yield from ((found.module, alias.name) for alias in found.names)


def test_no_import_cycle():
    needs = {
        module: {f"{home}.{name}" if f"{home}.{name}" in MODULES else home for home, name in imports(tree)}
        for module, tree in MODULES.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) >= len(MODULES)


def test_the_front_ends_use_only_public_names():
    for module, tree in MODULES.items():
        if (front := module.split(".")[1]) in ("cli", "workbench"):
            own = (f"markovrel.{front}", "markovrel.workbench.server", "markovrel.api._front_ends")
            outside = [(home, name) for home, name in imports(tree) if not home.startswith(own)]
            assert all(home == "markovrel" and name in markovrel.__all__ for home, name in outside), module
            private = [
                n.attr
                for n in ast.walk(tree)
                if isinstance(n, ast.Attribute) and re.match("_[a-z]", n.attr) and getattr(n.value, "id", "") != "self"
            ]
            assert private == [], module
