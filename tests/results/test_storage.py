"""Saved fits open whole; damaged, foreign and newer files get a clear error."""

import io
import json
import os
import zipfile

import numpy as np
import pandas as pd
import pytest
from paths import SAVED

import zijax as zj
from zijax.results.storage import VERSION

FORMULA = "y ~ poly(x, 2) + C(site, reference='west') + twice + offset(z / 9) | scale(z)"


@pytest.fixture
def table(data):
    data.loc[4, "x"] = np.nan
    return data.assign(twice=2 * data.x, w=np.arange(400) % 3, group=np.arange(400) // 10)


@pytest.fixture
def fit(table):
    with pytest.warns(zj.FitWarning, match="twice"):
        return zj.fit(FORMULA, table, weights="w", cluster="group", zero_link="probit")


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.zijax")
    return tmp_path / "fit.zijax"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        entries = {entry: archive.read(entry) for entry in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for entry, content in entries.items():
            archive.writestr(entry, change(content) if entry == name else content)


def test_round_trip(fit, path, table):
    loaded = zj.load(path)
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.vcov, fit.vcov, check_exact=True)
    for use in (
        lambda f: f.predict(table),
        lambda f: f.residuals("quantile", seed=1),
        lambda f: f.simulate(2, seed=1),
        lambda f: f.bootstrap(3, seed=1).draws,
        lambda f: f.rows,
    ):
        np.testing.assert_array_equal(use(loaded), use(fit))


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_file_of_every_format_version_opens(version, fit, table, tmp_path):
    """The files in saved/ are the fixture's fit, as each version wrote it. Never rewrite them."""
    zj.load(SAVED / f"fit-v{version}.zijax").save(tmp_path / "again")
    loaded = zj.load(tmp_path / "again")
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy(), rtol=1e-6)
    np.testing.assert_allclose(loaded.predict(table), fit.predict(table), rtol=1e-7)
    np.testing.assert_allclose(
        loaded.bootstrap(3, seed=1).draws, fit.bootstrap(3, seed=1).draws, rtol=1e-5
    )


@pytest.mark.parametrize("kind", ["mixed", "series", "pair", "penalized"])
def test_the_models_of_version_4_open_and_report_what_they_did(kind):
    reported = json.loads((SAVED / "reported-v4.json").read_text())[kind]
    loaded = zj.load(SAVED / f"{kind}-v4.zijax")
    np.testing.assert_allclose(loaded.coef, reported["coef"])
    np.testing.assert_allclose(np.asarray(loaded.predict())[:3], reported["predictions"])


def test_the_own_model_of_version_7_reports_what_it_did():
    loaded = zj.load(SAVED / "own-v7.zijax", penalty=lambda coef: coef["zero", "z"] ** 2)
    np.testing.assert_allclose(loaded.predict({"x": [0.5], "z": [1]}), [1.4653219308653127])
    assert loaded.df == pytest.approx(3.860362217) and "bound of 'c <= 0.8'" in loaded.summary()


@pytest.mark.filterwarnings("ignore:.*It comes from Poisson")
@pytest.mark.slow
def test_own_functions_and_families_are_passed_again(data, tmp_path):
    class Halved(zj.core.Poisson):
        def log_density(self, prepared, eta):
            return super().log_density(prepared, {"main": eta["main"] / 2})

    functions = {"cube": lambda x: x**3}
    fit = zj.fit("y ~ cube(x)", data, family=Halved(), functions=functions)
    fit.save(path := tmp_path / "fit")
    with pytest.raises(ValueError, match="your own family Halved"):
        zj.load(path)
    with pytest.raises(ValueError, match="not the one fitted"):
        zj.load(path, family=zj.core.Poisson())
    fit.save(bare := tmp_path / "bare", data=False)
    with pytest.raises(ValueError, match="not the one fitted"):
        zj.load(bare, family=zj.core.Poisson())
    loaded = zj.load(bare, family=Halved(), functions=functions)
    np.testing.assert_array_equal(loaded.predict(data), fit.predict(data))
    with pytest.raises(ValueError, match=r"functions=.*cube"):
        zj.load(path, family=Halved()).predict(data)
    loaded = zj.load(path, family=Halved(), functions=functions)
    np.testing.assert_array_equal(loaded.predict(data), fit.predict(data))


def test_a_newer_file(path):
    rewrite(
        path, "header.json", lambda text: json.dumps(json.loads(text) | {"version": VERSION + 1})
    )
    with pytest.raises(zj.FileFormatError, match="Upgrade zijax"):
        zj.load(path)


def test_damage_is_reported_or_harmless(fit, path):
    whole, refused = path.read_bytes(), 0
    for position in range(0, len(whole), len(whole) // 100):
        flipped = whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :]
        for content in (whole[:position], flipped):
            path.write_bytes(content)
            try:
                np.testing.assert_array_equal(zj.load(path).residuals(), fit.residuals())
            except zj.FileFormatError:
                refused += 1
    assert refused > 180


def test_a_garbled_array_header_with_a_valid_checksum(path):
    rewrite(path, "0.npy", lambda content: content.replace(b"'shape'", b"'shape "))
    with pytest.raises(zj.FileFormatError, match="damaged"):
        zj.load(path)


def test_a_pickle_inside_is_not_run(path, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    buffer = io.BytesIO()
    np.save(buffer, np.array([Payload()]), allow_pickle=True)
    rewrite(path, "0.npy", lambda _: buffer.getvalue())
    with pytest.raises(zj.FileFormatError, match="damaged"):
        zj.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_keeps_the_old_file(fit, path, monkeypatch):
    def disk_full(*_, **__):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_the_terms_of_version_5_predict_what_they_did():
    loaded = zj.load(SAVED / "terms-v5.zijax")
    new = {
        "x": [-4, 0.3],
        "z": [0.1, 1],
        "site": "west",
        "day": pd.Timestamp("2024-03-02"),
        "w": [1, 3],
    }
    reported = [1.829327367, 2.890608386]
    np.testing.assert_allclose(loaded.predict(new), reported)
    assert loaded.margins(data=new).estimate[0] == pytest.approx(
        np.average(reported, weights=[1, 3])
    )
