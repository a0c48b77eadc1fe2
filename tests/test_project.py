"""The layers import only upwards, and the code in the manual runs."""

import ast
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
ARRAY_LAYERS = [
    "_garbage",
    "_version",
    "errors",
    "compilation",
    "numerics",
    "families",
    "models",
    "pairs",
    "solvers",
    "dependence",
    "local",
    "splines",
    "additive",
    "parallel",
]
LAYERS = [
    *ARRAY_LAYERS,
    "formula",
    "inference",
    "streaming",
    "hypotheses",
    "diagnostics",
    "simulation",
    "selection",
    "results",
    "studies",
    "many",
    "learning",
    "plot",
    "core",
    "bayes",
    "api",
    "sklearn",
    "__init__",
]
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if "```python" in p.read_text()]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_up_the_layers():
    for path in ROOT.glob("zijax/**/*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for package, *inside in imports(path):
            if package == "zijax":
                assert LAYERS.index(inside[0]) <= LAYERS.index(layer), (path, inside)
            assert not (layer in ARRAY_LAYERS and package in ("pandas", "narwhals")), path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    assert {"zj", "core"} & runpy.run_path("page.py").keys()


def test_the_readme_shows_what_its_example_prints(capsys):
    code, shown = re.findall(
        r"```(?:python|text)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL
    )
    exec(code.partition("boot =")[0], {})
    assert capsys.readouterr().out == shown
