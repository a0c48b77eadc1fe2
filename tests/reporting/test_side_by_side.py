"""A table shows each fit's own numbers, and users' text stays text in every format."""

import re
from html.parser import HTMLParser

import markdown
import numpy as np
import pandas as pd
import pytest

import zijax as zj

HOSTILE = [
    "<script>alert(1)</script> &amp; <b>",
    r"a | b \| c \\ `d` *e* __f__ [g](h) ![i](j) ~~k~~",
    r"$5 & $6, 10% #1 x_1 x^2 {y} ~ \input{secret} \end{table}",
    "1. first",
    "- item",
    "# heading",
    "[1ex] www.example.org <http://example.org>",
]


@pytest.fixture
def fits(data):
    return {"plain": zj.fit("y ~ x", data), "zip": zj.fit("y ~ x + site | z", data, cov="robust")}


def below(frame, label, name):
    return frame[name].iloc[list(frame.index).index(label) + 1]


def cell(frame, label, name):
    return frame[name].iloc[list(frame.index).index(label)]


def rows_of(frame):
    return [label for label in frame.index if all(label)]


def foot_of(frame):
    return frame[frame.index.get_level_values("part") == ""].droplevel("part")


class Parsed(HTMLParser):
    """The tags of some HTML, and the text of each cell, caption and paragraph."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), [""]
        self.feed(text)
        self.texts = [own.strip() for own in self.texts]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.texts += [""] * (tag in ("td", "th", "caption", "p"))

    def handle_data(self, data):
        self.texts[-1] += data


def test_the_cells_are_the_fits_numbers(fits):
    frame = zj.table(fits, stars=True).to_frame()
    assert rows_of(frame) == list(fits["zip"].coef.index)
    for name, fit in fits.items():
        for row in fit.tidy().itertuples():
            stars = "*" * sum(row.p_value < bound for bound in (0.05, 0.01, 0.001))
            assert cell(frame, (row.part, row.term), name) == f"{row.estimate:.3f}{stars}"
            assert below(frame, (row.part, row.term), name) == f"({row.std_error:.3f})"
    assert cell(frame, ("zero", "z"), "plain") == below(frame, ("zero", "z"), "plain") == ""
    assert foot_of(frame)["zip"].to_dict() == {
        "Observations": "400",
        "Log-likelihood": f"{fits['zip'].loglik:,.1f}",
        "AIC": f"{fits['zip'].aic:,.1f}",
        "Standard errors": "robust (HC0)",
    }


def test_what_stands_below_an_estimate(fits):
    fit, label = fits["zip"], ("main", "site[T.west]")
    row = fit.tidy(0.9).set_index(["part", "term"]).loc[label]
    for options, expected in [
        ({"level": 0.9}, f"[{row.conf_low:.2f}, {row.conf_high:.2f}]"),
        ({"below": "statistic"}, f"({row.statistic:.2f})"),
        ({"below": "p_value"}, f"({row.p_value:.2f})"),
    ]:
        assert below(zj.table(fit, digits=2, **options).to_frame(), label, "model 1") == expected
    assert below(zj.table(fit, below="p_value").to_frame(), ("main", "x"), "model 1") == "(<0.001)"
    assert len(zj.table(fit, below="none", foot=[]).to_frame()) == len(fit.coef)


def test_ratios_are_taken_only_where_the_link_gives_them(fits, data):
    probit = zj.fit("y ~ x | z", data, zero_link="probit")
    made = zj.table({"zip": fits["zip"], "probit": probit}, ratios=True)
    frame, ratio = made.to_frame(), fits["zip"].ratios().loc["zero", "z"]
    assert cell(frame, ("zero", "z"), "zip") == f"{ratio.estimate:.3f}"
    assert below(frame, ("zero", "z"), "zip") == f"[{ratio.conf_low:.3f}, {ratio.conf_high:.3f}]"
    assert cell(frame, ("zero", "z"), "probit") == f"{probit.coef['zero', 'z']:.3f}"
    assert "except for zero in probit" in str(made)
    frame = zj.table(fits, ratios=True, below="std_error").to_frame()
    error = ratio.estimate * fits["zip"].se["zero", "z"]
    assert below(frame, ("zero", "z"), "zip") == f"({error:.3f})"
    with pytest.raises(zj.ModelError, match="log or logit"):
        zj.table(probit, ratios=True, parts="zero")


def test_terms_are_chosen_ordered_and_renamed(fits):
    sites = [("main", "site[T.north]"), ("main", "site[T.west]")]
    frame = zj.table(fits, terms=["site", ("zero", "Intercept"), "x"]).to_frame()
    assert rows_of(frame) == [*sites, ("main", "x"), ("zero", "Intercept")]
    rename = {
        "zero": "Extra zeros",
        "Intercept": "Constant",
        ("main", "x"): "Dose",
        "AIC": "Akaike",
    }
    made = zj.table(
        fits, parts=["zero", "main"], drop="site", rename=rename, foot=["aic", "df"],
        extra={"Sites": {"zip": "yes"}, "Score": [0.12345, 7]},
    )  # fmt: skip
    frame = made.to_frame()
    assert [term for _, term in rows_of(frame)] == ["Constant", "z", "Constant", "Dose"]
    assert frame.index[0][0] == "Extra zeros" and foot_of(frame).index[0] == "Akaike"
    assert foot_of(frame).iloc[1:].to_numpy().tolist() == [["2", "6"], ["", "yes"], ["0.123", "7"]]


def test_a_small_coefficient_keeps_its_digits(data):
    fit = zj.fit("y ~ x", data.assign(x=1e5 * data["x"]))
    shown = cell(zj.table(fit).to_frame(), ("main", "x"), "model 1")
    assert float(shown) == pytest.approx(fit.coef["main", "x"], abs=fit.se["main", "x"] / 2)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_fits_that_lack_something_say_so(data):
    fits = {
        "stopped": zj.fit("y ~ x | z", data, max_steps=1),
        "twice": zj.fit("y ~ x + I(2 * x)", data),
        "separated": zj.fit("y ~ x + I(y == 0)", data),
        "survey": zj.fit("y ~ x", data, sampling_weights=np.exp(data["z"])),
        "smooth": zj.fit("y ~ s(x, k=4)", data),
    }
    frame = zj.table(fits, stars=True, foot=["aic", "smooths"]).to_frame()
    foot = foot_of(frame)
    assert foot.loc["Status", "stopped"] == "not converged (max_steps)"
    assert foot.loc["Status", "separated"] == "separation"
    assert not frame["stopped"].iloc[:-3].str.contains(r"[*(]").any()
    assert cell(frame, ("main", "I(2 * x)"), "twice") == "NA"
    assert (
        foot.loc["AIC", "survey"] == "" and foot.loc["Smooth terms", "smooth"] == "main: s(x, k=4)"
    )
    assert not any("s(x" in term for _, term in frame.index)


def test_a_pooled_fit_has_its_own_errors_and_no_likelihood(data):
    pooled = zj.pool([zj.fit("y ~ x", data.assign(x=data["x"] + k * data["z"])) for k in (0, 1)])
    frame = zj.table({"pooled": pooled}).to_frame()
    assert below(frame, ("main", "x"), "pooled") == f"({pooled.se['main', 'x']:.3f})"
    assert list(foot_of(frame).index) == ["Observations", "Imputations", "Standard errors"]


def test_the_text_aligns_its_decimal_points(fits):
    lines = zj.table(fits["zip"], stars=True, foot="aic").to_text().splitlines()[:-2]
    assert len({found.start() for line in lines if (found := re.search(r"\.\d", line))}) == 1


def with_text(fit, text):
    rename = {"x": text, "main": text}
    return zj.table({text: fit}, rename=rename, title=text, notes=text, extra={text: [text]})


def from_latex(text):
    """The text that LaTeX would set, if it has none but the commands that escape a character."""
    names = {"backslash": "\\", "asciitilde": "~", "asciicircum": "^", "less": "<", "greater": ">"}
    names |= {"bar": "|", "asciigrave": "`"}
    token = r"\\text([a-z]+)\{\}|\\([#$%&_{}])|\{([][*]?)\}|([^\\#$%&_{}~^<>|\[\]*`])"
    assert re.fullmatch(f"(?:{token})*", text)
    return "".join(names[a] if a else b + c + d for a, b, c, d in re.findall(token, text))


@pytest.mark.parametrize("text", HOSTILE)
def test_users_text_stays_text(fits, text):
    made, structure = with_text(fits["plain"], text), {"table", "thead", "tbody", "tr", "th", "td"}
    assert made.to_text().count(text) == 7
    page = Parsed(made._repr_html_())
    assert page.texts.count(text) == 7 and page.tags <= structure | {"caption", "tfoot", "span"}
    page = Parsed(markdown.markdown(made.to_markdown(), extensions=["tables"]))
    assert page.texts.count(text) == 7 and page.tags == structure | {"p", "strong"}
    escaped = re.search(r"\\caption\{(.*)\}", made.to_latex())[1]
    assert from_latex(escaped) == text
    assert made.to_latex().replace(escaped, "TEXT") == with_text(fits["plain"], "TEXT").to_latex()


def test_names_from_the_data_are_escaped_too(data):
    levels = data["site"].replace({"north": "n<i>|$", "west": "two\nlines\x1b"})
    made = zj.table(zj.fit("y ~ site", data.assign(site=levels)))
    for page in (made.to_html(), markdown.markdown(made.to_markdown(), extensions=["tables"])):
        assert {"site[T.n<i>|$]", "site[T.two lines ]"} <= set(Parsed(page).texts)
    assert "\x1b" not in made.to_text() + made.to_latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"below": "std_error", "level": 0.9}, "level= applies"),
        ({"below": "se"}, "below='se'"),
        ({"stars": [5]}, "stars must"),
        ({"terms": "x", "drop": "z"}, "not both"),
        ({"terms": ["Intercep"]}, "Did you mean 'Intercept'"),
        ({"terms": [("zero", "x")]}, "none of the fits"),
        ({"terms": "x", "parts": "zero"}, "No coefficient"),
        ({"parts": "count"}, "parts='count'"),
        ({"rename": {"w": "W"}}, "rename names 'w'"),
        ({"digits": -1}, "digits"),
        ({"foot": ["r2"]}, "foot='r2'"),
        ({"extra": {"a": [1]}}, "1 values for 2 fits"),
        ({"extra": {"a": {"nb": 1}}}, "no fit"),
    ],
)
def test_bad_options_are_refused(fits, options, message):
    with pytest.raises(zj.ModelError, match=message):
        zj.table(fits, **options)


def test_only_fits_are_taken():
    for given, message in [({}, "Give one fit"), ([pd.DataFrame()], "not a DataFrame")]:
        with pytest.raises(zj.ModelError, match=message):
            zj.table(given)
