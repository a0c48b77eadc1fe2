"""Whatever the formula or the file, only the documented errors come out."""

import io
import json
import os
import shutil
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from paths import SAVED

import zijax as zj
from zijax.formula.parser import parse_terms
from zijax.problem.binding import bind
from zijax.problem.specifying import specify

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")

FILES = sorted(path.relative_to(SAVED).as_posix() for path in SAVED.rglob("*.zijax"))
FILES.remove("own-v7.zijax")  # it needs a function, which an edited file may rightly disown
FILES = [name for name in FILES if "streamed-checkpoint" not in name]  # `load` does not open these
# For a deeper search, set this to many thousands; the examples are then new each time.
EXAMPLES = int(os.environ.get("ZIJAX_FUZZ_EXAMPLES", 0))
fuzz = settings(
    max_examples=EXAMPLES or 300,
    derandomize=not EXAMPLES,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

rng = np.random.default_rng(5)
DATA = pd.DataFrame(
    {
        "y": rng.poisson(1.5, 60),
        "x": rng.normal(size=60),
        "z": rng.uniform(1, 2, 60),
        "site": rng.choice(["a", "b", "c"], 60),
        "g": np.arange(60) // 10,
        "t": np.arange(60),
        "odd name": rng.normal(size=60),
    }
)
COLUMNS = ["x", "z", "site", "g", "y", "`odd name`", "absent", "pi"]
CONSTANTS = "0 1 2 3 5 -1 .5 1e400 1e9 99999999999999999999 'a' 'sum' 'cr' '' TRUE None 1j"
FUNCTIONS = "I C c log sqrt pmin where poly bs s te scale center offset lag cbind factor np.exp own"
KEYWORDS = "k df knots degree by bs raw base reference contrast x m fx"
OPERATORS = "+ - * / : ^ ** | || & ! == < %in% %% // ~ , = . ( ) [ ] { } ` ' \" # \\ \n"


def one_of(words):
    return st.sampled_from(words.split(" "))


def calls(inner):
    arguments = st.lists(inner | st.builds("{}={}".format, one_of(KEYWORDS), inner), max_size=3)
    first = st.lists(st.sampled_from(COLUMNS), max_size=2)
    return st.builds(
        lambda name, a, b: f"{name}({', '.join(a + b)})", one_of(FUNCTIONS), first, arguments
    )


def joined(inner, operators):
    return st.builds("{} {} {}".format, inner, one_of(operators), inner) | inner.map("({})".format)


expressions = st.recursive(
    st.sampled_from(COLUMNS) | one_of(CONSTANTS),
    lambda inner: calls(inner) | joined(inner, "+ - * / ^ %% // == < & | %in%"),
    max_leaves=4,
)
terms = st.recursive(
    st.sampled_from([*COLUMNS[:4], "0", "1", "."]) | calls(expressions),
    lambda inner: joined(inner, "+ + + - * / : | || ^"),
    max_leaves=4,
)
soup = st.lists(
    st.sampled_from(COLUMNS) | one_of(f"{CONSTANTS} {FUNCTIONS} {OPERATORS} {OPERATORS}"),
    max_size=10,
).flatmap(lambda words: st.sampled_from(["".join(words), " ".join(words)]))
formulas = st.one_of(
    terms.map("y ~ {}".format),
    calls(one_of(CONSTANTS)).map("y ~ {}".format),
    expressions.map("{} ~ x".format),
    soup.map("y ~ {}".format),
    soup.map("y ~ I({})".format),
    soup,
    st.text().map("y ~ {}".format),
    st.text().map("y ~ `{}`".format),
)


@fuzz
@given(formulas, st.sampled_from(["poisson", "binomial", "bivariate_poisson"]), st.booleans())
@example("y ~ (x + z) ^ (0)", "poisson", False)
@example("y ~ (x - x) / z", "poisson", False)
@example("y ~ I(`odd name`0)", "poisson", False)
@example("c(site, y, 1) ~ x", "poisson", False)
@example("y ~ " + "(" * 3000 + "x" + ")" * 3000, "poisson", False)
@example("y ~ I(" + "-" * 3000 + "x)", "poisson", False)
@example("y ~ I(" + "x + " * 3000 + "x)", "poisson", False)
def test_a_formula_gives_finite_designs_or_a_documented_error(formula, family, timed):
    """This is all that `fit` does with a formula, short of compiling."""
    try:
        specification = specify(formula, family, time="t" if timed and "lag" in formula else None)
        problem = bind(specification, DATA, functions={"own": np.cbrt})
    except (zj.FormulaError, zj.DataError, zj.ModelError) as error:
        assert str(error)
    else:
        assert len(set(problem.parameters.labels)) == len(problem.parameters.transform)
        dense = [d for d in problem.rows.designs.values() if isinstance(d, np.ndarray)]
        assert all(np.isfinite(design).all() for design in dense)


@fuzz
@given(st.lists(one_of("x z log(x) log(x,) offset(z) offset(x) 1 `x`"), min_size=1, max_size=5))
def test_a_plain_sum_has_the_terms_that_formulaic_gives_it(atoms):
    text = " + ".join(atoms)
    assert parse_terms(text) == parse_terms(f"1 + {text}")


@cache
def entries_of(name):
    with zipfile.ZipFile(SAVED / name) as archive:
        return {entry: archive.read(entry) for entry in archive.namelist()}


def places(node, path=()):
    yield path
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(min(len(node), 4)):
            yield from places(node[key], (*path, key))


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=3,
)
ARRAY_CHANGES = [
    lambda array: array[:-1],
    lambda array: array[..., :-1],
    lambda array: array[None],
    lambda array: array.ravel()[:1].reshape(()),
    lambda array: array.astype(str),
    lambda array: array.astype(complex),
    lambda array: array * np.nan,
    lambda array: array + 10**6,
]


@st.composite
def with_other_header(draw, entries):
    holder = [json.loads(entries["header.json"])]
    *path, last = (0, *draw(st.sampled_from(list(places(holder[0])))))
    node = holder
    for key in path:
        node = node[key]
    if path and draw(st.booleans()):
        del node[last]
    else:
        node[last] = draw(values)
    return entries | {"header.json": json.dumps(holder[0]).encode()}


@st.composite
def with_other_array(draw, entries):
    name, buffer = draw(st.sampled_from(sorted(entries))), io.BytesIO()
    try:
        np.save(buffer, draw(st.sampled_from(ARRAY_CHANGES))(np.load(io.BytesIO(entries[name]))))
    except (
        ValueError,
        IndexError,
        TypeError,
        OverflowError,
    ):  # that change does not apply, so lose the entry
        return {entry: content for entry, content in entries.items() if entry != name}
    return entries | {name: buffer.getvalue()}


def zipped(entries):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for entry, content in entries.items():
            archive.writestr(entry, content)
    return buffer.getvalue()


@st.composite
def spliced(draw, whole):
    start = draw(st.integers(0, len(whole)) | st.integers(max(0, len(whole) - 2000), len(whole)))
    end = start + draw(st.sampled_from([0, 1, 4, len(whole)]))
    return whole[:start] + draw(st.binary(max_size=4)) + whole[end:]


def opened(folder, name, content):
    """What `load` gives with this in place of a saved file."""
    path = folder / name
    if inside_a_study := path.parent != folder:
        shutil.copytree((SAVED / name).parent, path.parent, dirs_exist_ok=True)
    path.write_bytes(content)
    return zj.load(path.parent if inside_a_study else path)


@fuzz
@given(st.sampled_from(FILES), st.data())
def test_a_file_with_other_bytes_is_refused_or_whole(tmp_path, name, data):
    whole = (SAVED / name).read_bytes()
    try:
        loaded = opened(tmp_path, name, data.draw(spliced(whole) | st.binary()))
    except zj.FileFormatError as error:
        assert Path(name).name in str(error)
    else:
        assert repr(loaded) == repr(opened(tmp_path, name, whole))


@fuzz
@given(st.sampled_from(FILES), st.data())
def test_an_edited_file_is_refused_or_can_be_shown(tmp_path, name, data):
    """Here the checksums are right, as when another program wrote the file."""
    entries = data.draw(with_other_header(entries_of(name)) | with_other_array(entries_of(name)))
    try:
        loaded = opened(tmp_path, name, zipped(entries))
    except zj.FileFormatError as error:
        assert Path(name).parts[0] in str(error)
    else:
        assert repr(loaded)
        assert not isinstance(loaded, zj.Fit) or len(loaded.tidy()) == len(loaded.coef)


def test_an_array_with_an_extra_axis_is_refused(tmp_path):
    entries = entries_of(name := "fit-v1.zijax")
    content = json.loads(entries["header.json"])["content"]
    stored = [content["estimate"][key] for key in ("inverse_information", "flat", "covariance")]
    stored += [content["data"][key] for key in ("response", "weights", "positions")]
    stored += [content["data"]["columns"]["x"], content["data"]["clusters"]["codes"]]
    for entry in (item["$array"] for item in stored):
        np.save(buffer := io.BytesIO(), np.load(io.BytesIO(entries[entry]))[None])
        with pytest.raises(zj.FileFormatError, match="damaged"):
            opened(tmp_path, name, zipped(entries | {entry: buffer.getvalue()}))
