"""A CSV file gives the values that were saved in it, or an error that names the cause."""

import bz2
import gzip
import os
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import zijax as zj
from zijax.streaming import batches, delimited, dialects
from zijax.streaming.sources import source_of

FRAME = pd.DataFrame(
    {
        "y": [0, 3, 1200, 7, 0],
        "größe": [0.25, -1.5, np.nan, 12345.678, 2.0],
        "site": ["Zürich", "east, far", None, "west", "west"],
        "flag": [True, False, True, True, False],
    }
)
PLAIN = FRAME.to_csv(index=False)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")


@pytest.fixture
def read(tmp_path):
    def read(content, *names, file="rows.csv", **options):
        path = tmp_path / file
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        source = source_of(zj.CSV(path, **options) if options else path)
        found = source.batches([*names] or source.names((0, 1)), (0, 1))
        return pd.concat([batch.arrow.to_pandas() for batch in found], ignore_index=True)

    return read


@pytest.fixture
def _small_blocks(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_VALUES", 1)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 4096)
    monkeypatch.setattr(dialects, "_HEAD_BYTES", 1000)


SAME = {
    "plain": (PLAIN, {}),
    "semicolons and decimal commas": (GERMAN, {}),
    "quoted decimal commas": (FRAME.to_csv(index=False, decimal=","), {}),
    "tabs": (FRAME.to_csv(index=False, sep="\t"), {"file": "rows.tsv"}),
    "bars": (FRAME.to_csv(index=False, sep="|"), {}),
    "spaces": (FRAME.to_csv(index=False, sep=" ", na_rep="NA"), {"file": "rows.txt"}),
    "R": (FRAME.to_csv(na_rep="NA", quoting=2).replace("True", "TRUE"), {}),
    "byte-order mark": (PLAIN.encode("utf-8-sig"), {}),
    "UTF-16": (GERMAN.encode("utf-16"), {}),
    "UTF-16 unmarked": (PLAIN.encode("utf-16-le"), {"encoding": "utf-16-le"}),
    "Windows-1252": (GERMAN.encode("cp1252"), {"encoding": "cp1252"}),
    "gzip": (gzip.compress(GERMAN.encode("utf-16")), {"file": "rows.CSV.gz"}),
    "bzip2 by another name": (bz2.compress(PLAIN.encode()), {}),
    "zstd": (pa.compress(PLAIN.encode(), "zstd", asbytes=True), {"file": "rows.csv.zst"}),
    "CRLF": (PLAIN.replace("\n", "\r\n"), {}),
    "CR": (PLAIN.replace("\n", "\r"), {}),
    "blank lines": ("\r\n\n" + PLAIN.replace("\n", "\n\n"), {}),
    "a line of spaces": (PLAIN.replace("\n", "\n  \n", 2) + "\x1a", {}),
    "separate accents": (normalize("NFD", PLAIN), {}),
    "no last newline": (PLAIN.strip(), {}),
    "padding": (GERMAN.replace(";", " ; ").replace("west", '"west"'), {}),
    "a last delimiter": (GERMAN.replace("\n", ";\n"), {}),
    "sep=": ("sep=;\n" + GERMAN, {}),
    "a title": ('Counts, "2020\n\n' + PLAIN, {"skip": 1}),
    "thousands": (PLAIN.replace("1200", '"1,200"').replace("12345.678", '"12,345.678"'), {}),
    "German thousands": (GERMAN.replace("1200", "1.200").replace("12345", "12.345"), {}),
    "French thousands": (GERMAN.replace("1200", "1\u202f200").replace("-", "−"), {}),
    "a code": (
        FRAME.to_csv(index=False, na_rep="-99").replace("-99", "-99.0", 1),
        {"missing": -99},
    ),
}


@pytest.mark.parametrize("variant", SAME)
def test_each_way_to_save_a_frame_gives_that_frame(variant, read):
    content, options = SAME[variant]
    pd.testing.assert_frame_equal(read(content, **options), FRAME, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y;x\n1;1.234\n2;12\n", r"'1.234' in row 0 .* decimals or thousands"),
        ('y,x\n1,7\n2,"1,234"\n', r"'1,234' in row 1 .* decimals or thousands"),
        ('y,x\n"0,5",1.234\n', "decimals or thousands"),
        ("y;x\n1;0,5\n2;0.25\n", r"decimal mark ',', but is '0.25' in row 1"),
        ("y,x\n1,2\n2,?\n", r"'\?' in row 1 .*missing='\?'"),
        ("y,x\n1,2-\n2,3\n", "'2-' in row 0"),
        ("y,x\n1,5%\n2,6%\n", "'5%' in row 0"),
        ("y,x\n1,1,234\n2,5\n", "Row #2: Expected 2 columns, got 3"),
        ("y,x\n1,2\n3\n", "Expected 2 columns, got 1"),
        ("y,x\n" + "1,2\n" * 9 + "y,x\n1,2\n", "header is repeated"),
        ("id,y,x\na,1,2\nb,2,2\nTotal,3,4\n", "seems to hold totals"),
        ('y,x,note\n1,2,"a\n3,4,b\n5,6,c\n', "quote .* is not closed"),
        ('y,note,x\n1,"a,2\n3,"b",4\n5,c,6\n', "quote .* is not closed"),
        ("y,x\n1,DE\n2,NA\n", "Namibia"),
        ("y,x\n1,Zürich\n".encode("cp1252"), "row 0 .* not UTF-8.*cp1252"),
        ("y,ä\n1,2\n".encode("cp1252"), "header is not utf-8.*cp1252"),
        ("y,x\n1,2\n".encode("utf-16-le"), "UTF-16"),
        ("Survey\ny,x\n1,2\n", "taken to be 'Survey'.*skip=1"),
        ("Survey,,\ny,x,z\n1,2,3\n", "skip=1"),
        ("y;x,z\n1;2,3\n", "both ',' and ';'"),
        ("y,x,x\n1,2,3\n", "several columns named 'x'"),
        ('"y" "x"\n"1" 0 2.5\n"2" 3 1\n', "one more cell .*row.names=FALSE"),
        ("y,x\n1,2,5\n3,4,5\n", "one more cell .*decimal comma"),
        ("y,x\n" + "1,2\n" * 9 + "1,0x10\n", "holds numbers, but is '0x10'"),
        ("", "no line with the names"),
        (gzip.compress(b"y,x\n" + b"1,2\n" * 999)[:-12], "Cannot read .* CSV"),
        (b"PK\x03\x04", "zip archive"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_could_be_misread_is_refused(content, message, read):
    with pytest.raises(zj.DataError, match=message):
        read(content, "y", "x")


def test_each_option_settles_its_doubt(read):
    assert read("x;y\n1.234;1\n", decimal=",").x[0] == 1234
    assert read("x;y\n1.234;1\n", decimal=".").x[0] == read("x,y\n1.234,1\n").x[0] == 1.234
    assert read("x\nDE\nNA\n", missing="").x[1] == "NA"
    assert read("x\nDE\nNA\n", missing="NA").x.isna()[1]
    assert list(read("y;x,z\n1;2,3\n", delimiter=";")) == ["y", "x,z"]
    assert list(read("x\n1.1\n1.10\n", text="x").x) == ["1.1", "1.10"]
    assert list(read("x\na\nTotal\n", text="x").x) == ["a", "Total"]
    with pytest.raises(zj.DataError, match="text= names 'z'"):
        read(PLAIN, text="z")
    for bad in ({"decimal": ";"}, {"delimiter": ", "}, {"encoding": "zip"}, {"skip": -1}):
        with pytest.raises(zj.ModelError, match=next(iter(bad))):
            zj.CSV("rows.csv", **bad)


def test_cells_keep_their_lines_digits_and_dates(read):
    found = read('note,id,day\n"a\nb",9007199254740993,2020-02-29\nc,9007199254740992,\n')
    assert list(found.note) == ["a\nb", "c"] and found.id[0] - found.id[1] == 1
    assert found.day[0].month == 2
    floats = np.random.default_rng(0).normal(size=500) * 10.0 ** np.arange(-250, 250)
    np.testing.assert_array_equal(read(pd.DataFrame({"x": floats}).to_csv()).x, floats)


@pytest.mark.usefixtures("_small_blocks")
def test_a_column_may_change_after_the_first_block(read):
    beginning = "whole;empty;late\n" + "1;;\n" * 9000
    found = read(beginning + "2,5;0,125;east\n")
    assert list(found.iloc[-1]) == [2.5, 0.125, "east"] and found["empty"].count() == 1
    with pytest.raises(zj.DataError, match="holds numbers, but is 'many' in row 9000 "):
        read(beginning + "many;;\n")
    with pytest.raises(zj.DataError, match="decimals or thousands"):
        read(beginning + "2,500;;\n")
    with pytest.raises(zj.DataError, match="quote is never closed"):
        read(beginning + '1;;"' + "1;;\n" * 9000)


def test_predictions_keep_the_spelling_of_labels(data, tmp_path):
    data = data.assign(site=data.site.map({"east": "01", "north": "1", "west": "w"}))
    new = data[data.site != "w"].assign(id="007")
    new.to_csv(path := tmp_path / "new.csv")
    fit = zj.fit("y ~ C(site)", data)
    fit.write_predictions(tmp_path / "out.parquet", path, keep="id")
    written = pd.read_parquet(tmp_path / "out.parquet")
    np.testing.assert_allclose(written["mean"], fit.predict(new))
    assert set(written.id) == {"007"}


def test_predictions_keep_the_digits_of_long_labels(data, tmp_path):
    labels = [str(10**19 + row) for row in range(len(data))]
    data.assign(id=labels).to_csv(path := tmp_path / "new.csv")
    zj.fit("y ~ 1", data).write_predictions(tmp_path / "out.parquet", path, keep="id")
    assert list(pd.read_parquet(tmp_path / "out.parquet").id) == labels


@pytest.mark.parametrize(("code", "cell"), [(1e20, "1.0E+20"), (-99, "-9.9e1"), (np.inf, "Inf")])
def test_a_missing_code_may_be_written_in_any_way(code, cell, read):
    np.testing.assert_array_equal(read(f"x\n2\n{cell}\n", missing=code).x, [2, np.nan])


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.filterwarnings("ignore:There are only 2 clusters")
@pytest.mark.parametrize("labels", [("01", "1"), ("1.1", "1.10")])
def test_labels_that_are_one_number_are_not_silently_merged(labels, tmp_path):
    frame = pd.DataFrame({"y": np.arange(15_000) % 7, "x": np.arange(15_000) % 2})
    frame["g"] = np.repeat([labels[0], "2", labels[1]], 5000)
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    plain = zj.fit("y ~ x + g", path, inflate=None)
    for call in (
        lambda: zj.fit("y ~ C(g)", path, inflate=None),
        lambda: zj.fit("y ~ x", path, inflate=None, cluster="g"),
        lambda: plain.effects("x", by="g"),
    ):
        with pytest.warns(zj.FitWarning, match=f"{labels[0]!r} and {labels[1]!r}.*text='g'"):
            call()
    found = zj.fit("y ~ C(g)", zj.CSV(path, text="g"), inflate=None)
    assert found.loglik == pytest.approx(zj.fit("y ~ C(g)", frame, inflate=None).loglik)


def test_groups_are_not_split_by_the_type_that_each_file_suggests(tmp_path):
    frame = pd.DataFrame({"y": np.arange(60) % 7, "x": np.arange(60) % 2})
    frame["g"] = ["01", "02", "A"] * 10 + ["01", "02"] * 15
    frame[:30].to_csv(tmp_path / "1.csv")
    frame[30:].to_csv(tmp_path / "2.csv")
    fit = zj.fit("y ~ x", tmp_path, inflate=None)
    with pytest.raises(zj.DataError, match=r"1\.csv', but numbers .*text='g'"):
        fit.effects("x", by="g")
    found = fit.effects("x", data=zj.CSV(tmp_path, text="g"), by="g")
    np.testing.assert_allclose(found.estimate, fit.effects("x", data=frame, by="g").estimate)


def test_dates_in_another_form_are_not_silently_taken_for_days(data, tmp_path):
    days = pd.Timestamp(2020, 1, 1) + pd.to_timedelta(np.arange(len(data)) % 90, "D")
    data.assign(day=days).to_csv(path := tmp_path / "rows.csv", date_format="%d/%m/%Y")
    with pytest.warns(zj.FitWarning, match="not a number of days"):
        zj.fit("y ~ as.numeric(day)", path)


def test_paths_that_cannot_be_streamed_are_refused(tmp_path):
    FRAME.to_csv(tmp_path / "rows.csv")
    FRAME.to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(zj.DataError, match="one format"):
        zj.fit("y ~ 1", tmp_path)
    FRAME.to_csv(tmp_path / "rows.dat")
    with pytest.raises(zj.DataError, match=r"pass zijax.CSV\(path\)"):
        zj.fit("y ~ 1", tmp_path / "rows.dat")
    for text in ("y,x", "y,x\n"):
        (tmp_path / "rows.csv").write_text(text)
        with pytest.raises(zj.DataError, match="no rows to fit"):
            zj.fit("y ~ x", tmp_path / "rows.csv")
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        with pytest.raises(zj.DataError, match="only once"):
            zj.fit("y ~ 1", tmp_path / "pipe")
