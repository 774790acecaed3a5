"""The rules of docs/architecture.md that ruff and import-linter do not check."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxsurv as js
from jaxsurv.results.predictor import Predictor


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def test_at_most_four_classes_in_one_line_stand_behind_a_result():
    for kind in descendants(Predictor):
        ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxsurv")]
        assert len(ours) <= 4 and all(base.__bases__[0] is parent for base, parent in zip(ours, ours[1:], strict=False))  # noqa: RUF007


def test_no_module_imports_anothers_private_name():
    for file in Path(js.__file__).parent.rglob("*.py"):
        imports = [node for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        assert not [n.name for node in imports for n in node.names if n.name[0] == "_" and n.name[1] != "_"], file


def test_the_import_loads_no_heavy_library():
    code = "import sys, jaxsurv; assert not {'numpyro', 'arviz', 'matplotlib', 'sklearn'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
