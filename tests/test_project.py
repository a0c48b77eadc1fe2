"""The layers import only upwards, and the code in the manual runs."""

import ast
import multiprocessing
import re
import runpy
import shutil
import subprocess
import sys
from functools import cache

import pytest
from paths import ROOT

ARRAY_LAYERS = [
    "_garbage",
    "_version",
    "errors",
    "compilation",
    "numerics",
    "families",
    "models",
    "solvers",
    "parallel",
]
LAYERS = [
    *ARRAY_LAYERS,
    "plugins",
    "formula",
    "problem",
    "inference",
    "streaming",
    "resident",
    "hypotheses",
    "means",
    "diagnostics",
    "simulation",
    "results",
    "features",
    "registry",
    "studies",
    "many",
    "learning",
    "reporting",
    "plot",
    "core",
    "bayes",
    "api",
    "sklearn",
    "check_devices",
    "__init__",
]
FEATURES = sorted(path.parent.name for path in ROOT.glob("zijax/features/*/feature.py"))
WAYS_FROM_THE_CORE = {
    "additive": "core/smoothing.py",
    "mixed": "core/random_effects.py",
    "penalties": "core/lasso.py",
}
"""The one file of the core that may import each of these. It is loaded only when it is needed."""
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if "```python" in p.read_text()]


@cache
def imports(path, for_types=True):
    return [*_imports(path, for_types)]


def _imports(path, for_types):
    tree = ast.parse(path.read_text())
    if not for_types:
        guarded = [n for n in tree.body if isinstance(n, ast.If)]
        guarded = [n for n in guarded if ast.unparse(n.test) == "TYPE_CHECKING"]
        tree.body = [n for n in tree.body if n not in guarded]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_up_the_layers():
    for path in ROOT.glob("zijax/**/*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for package, *inside in imports(path, for_types=False):
            if package == "zijax" and (layer, *inside[:1]) not in {
                ("plugins", "registry"),  # the way from the layers to the features
                ("sklearn",),  # which uses the public names
                ("check_devices",),  # as this does
            }:
                assert LAYERS.index(inside[0]) <= LAYERS.index(layer), (path, inside)
            assert not (layer in ARRAY_LAYERS and package in ("pandas", "narwhals")), path


def importers_of(feature):
    return {
        path.relative_to(ROOT / "zijax").as_posix()
        for path in ROOT.glob("zijax/**/*.py")
        if not path.is_relative_to(ROOT / "zijax/features" / feature)
        and any(names[:3] == ["zijax", "features", feature] for names in imports(path))
    }


@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_is_imported_only_by_the_public_names_the_registry_bayes_and_the_core(feature):
    found = importers_of(feature) - {WAYS_FROM_THE_CORE.get(feature)}
    assert "registry.py" in found and len(found) <= 3
    others = found - {"registry.py", "__init__.py", "plot/__init__.py"}
    assert len(others) <= 1 and all(path.startswith("bayes/") for path in others)


def test_importing_the_core_loads_no_feature_and_no_slow_library():
    script = "import sys, zijax.core; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "zijax.core" in loaded
    assert not [name for name in loaded if name.startswith(("zijax.features", "pandas", "scipy"))]


WITHOUT_A_FEATURE = """
import os, sys, warnings
warnings.simplefilter("ignore")
os.chdir({parent!r})
sys.path.insert(0, {parent!r})
import jax, numpy as np, zijax as zj, zijax.bayes, zijax.sklearn
jax.config.update("jax_disable_most_optimizations", True)
assert zj.__file__.startswith({folder!r})
rng = np.random.default_rng(0)
data = dict(x=rng.normal(size=60), z=rng.normal(size=60), g=np.arange(60) // 5, t=np.arange(60))
data["y"], data["b"] = rng.poisson(3, (2, 60))
zj.study, zj.fit_many, zj.fit_groups, zj.stepwise, zj.plot, zj.core
for formula, options in {models}:
    fit = zj.fit(formula, data, **eval(options))
    fit.save("fit")
    code = {{name: own for name, own in eval(options).items() if callable(own)}}
    np.testing.assert_array_equal(zj.load("fit", **code).predict(data), fit.predict(data))
    assert fit.summary() and fit.residuals().size
"""
ONE_MODEL = {
    "absorbed": ("y ~ x", "dict(absorb='~ g')"),
    "additive": ("y ~ s(x, k=4)", "{}"),
    "constraints": ("y ~ x + z", "dict(constraints='x >= z')"),
    "equations": ("y ~ x", "dict(equation=lambda row: row.y - row.mean)"),
    "own_penalty": ("y ~ x", "dict(penalty=lambda coef: coef['main', 'x'] ** 2)"),
    "errors": ("y ~ x", "dict(cov='hc3')"),
    "survey": ("y ~ x", "dict(sampling_weights='b', strata='g')"),
    "firth": ("y ~ x", "dict(firth=True)"),
    "fixed": ("y ~ x + z", "dict(fixed={('main', 'z'): 0.1})"),
    "gee": ("y ~ x", "dict(dependence=zj.GEE(), group='g')"),
    "local": ("y ~ x", "dict(inflate={3: zj.Local('z', bandwidth=1)})"),
    "mixed": ("y ~ x + (1 | g)", "{}"),
    "nonlinear": ("y ~ a + exp(k * x)", "dict(nonlinear={'a': 0, 'k': 0.1})"),
    "pairs": ("cbind(y, b) ~ x", "dict(family='bivariate_poisson')"),
    "penalties": ("y ~ x + z", "dict(penalty=zj.Penalty('lasso', 0.1))"),
    "series": ("y ~ lag(y)", "dict(time='t')"),
    "ties": ("y ~ x", "dict(inflate={3: zj.Tied()})"),
}


@pytest.fixture(scope="module")
def processes():
    """New ones, which have imported the libraries already, but nothing of zijax."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["formulaic", "jax", "numpyro", "optax", "sklearn.base"])
    return context


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_the_rest_works_without_a_feature(feature, tmp_path, processes):
    """Its folder is deleted, and so are the lines that name it in the registry and the plots."""
    package = shutil.copytree(ROOT / "zijax", tmp_path / "zijax")  # with the compiled bytecode
    shutil.rmtree(package / "features" / feature)
    for path in (package / "registry.py", package / "plot/__init__.py"):
        lines = path.read_text().splitlines(keepends=True)
        named = re.compile(rf"features\.{feature}\b|\b{feature}(_\w+)?\.\w")
        path.write_text("".join(line for line in lines if not named.search(line)))
    # The next feature stands for the others, since each model compiles in this new process.
    models = [ONE_MODEL[FEATURES[FEATURES.index(feature) - 1]]]
    code = WITHOUT_A_FEATURE.format(parent=str(tmp_path), folder=str(package), models=models)
    process = processes.Process(target=exec, args=(code, {"__name__": "script"}))
    process.start()
    process.join()
    assert process.exitcode == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.optimized] * (page.name == "tutorial.md"))
        for page in sorted(PAGES)
    ],
    ids=lambda page: page.name,
)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    assert {"zj", "core", "bayes"} & runpy.run_path("page.py").keys()


def test_the_readme_shows_what_its_example_prints(capsys):
    code, shown = re.findall(
        r"```(?:python|text)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL
    )
    exec(code.partition("boot =")[0], {})
    assert capsys.readouterr().out == shown


def test_no_class_name_is_used_twice():
    texts = (path.read_text() for path in ROOT.glob("zijax/**/*.py"))
    names = [name for text in texts for name in re.findall(r"^class (\w+)", text, re.MULTILINE)]
    assert len(names) > 100 and not {name for name in names if names.count(name) > 1}
