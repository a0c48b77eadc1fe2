"""Tables of draws, and what they say of the sampler."""

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from zijax.bayes.coefficients import reported
from zijax.bayes.record import PosteriorRecord
from zijax.errors import check_level
from zijax.formula.syntax import as_written
from zijax.inference.fitted import labelled
from zijax.results.summary import Section, Summary, cell_text, render

_HEADINGS = ("", "Mean", "SD", "2.5%", "97.5%", "R-hat", "ESS", "Prior")
_SECTION_HEADINGS = {
    "random": "random effects",
    "smooth": "smooth terms: the spread of each curve's penalized part",
    "spatial": "spatial effects",
    "factors": "latent factors: each one's share",
    "link": "the k-ZIG link",
    "measurement": "true covariates: their spread beside the others",
}


def described(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Over the first axis; the interval has equal tails."""
    tail = (1 - check_level(level)) / 2
    low, high = np.quantile(draws, [tail, 1 - tail], axis=0)
    return {
        "estimate": draws.mean(axis=0),
        "std_error": draws.std(axis=0, ddof=1),
        "conf_low": low,
        "conf_high": high,
    }


def _normalized(values: np.ndarray) -> np.ndarray:
    flat = values.reshape(-1, values.shape[-1])
    ranks = pd.DataFrame(flat).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(flat) + 1 / 4)).reshape(values.shape)


def convergence(record: PosteriorRecord) -> pd.DataFrame:
    """The rank-normalized split R-hat and bulk effective sample size (Vehtari et al., 2021)."""
    table = pd.DataFrame(np.nan, labelled(record.labels), ["r_hat", "ess"])
    if record.method != "nuts":
        return table
    kept = ~np.isnan(record.values[0])
    values = record.by_chain(record.values[:, kept])
    half = values.shape[1] // 2
    bulk, folded = _normalized(values), _normalized(np.abs(values - np.median(values, axis=(0, 1))))
    with np.errstate(all="ignore"):  # a stuck chain has no variance
        r_hat = np.maximum(split_gelman_rubin(bulk), split_gelman_rubin(folded))
        ess = effective_sample_size(np.concatenate([bulk[:, :half], bulk[:, -half:]]))
    most = record.count * np.log10(record.count)
    table.loc[kept, "r_hat"] = np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)
    table.loc[kept, "ess"] = np.nan_to_num(np.where((ess < 0) | (ess > most), most, ess))
    return table


def sampler_notes(record: PosteriorRecord, table: pd.DataFrame) -> list[str]:
    notes = list(record.notes)
    if record.method != "nuts":
        return notes
    if diverged := int(record.statistics["diverging"].sum()):
        notes.append(
            f"{diverged} of {record.count} draws diverged, so the sampler may have missed part of "
            "the posterior. Raise target_accept, or tighten the priors."
        )
    if table["r_hat"].max() > 1.01:
        notes.append(
            f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}, so the chains do "
            "not yet agree. Take more warmup and draws; if that fails, look for several modes."
        )
    if table["ess"].min() < 100 * record.chains:
        notes.append(
            f"The effective sample size is only {table['ess'].min():.0f} for "
            f"{table['ess'].idxmin()}. Take more draws."
        )
    return notes


def summary(record: PosteriorRecord, tidy: pd.DataFrame, notes: list[str]) -> Summary:
    problem, specification = record.problem, record.problem.specification
    hidden = problem.parameters.in_smooth[reported(problem)]
    tidy = tidy.assign(prior=record.priors).drop(np.flatnonzero(hidden))
    sections = []
    for part, table in tidy.groupby("part", sort=False):
        heading = _SECTION_HEADINGS.get(str(part))
        if part in problem.law.parts or heading is None:
            formula = as_written(specification.formulas[str(part)])
            heading = f"{part} ~ {formula}: {problem.model.meaning(str(part))}"
        rows = [
            (
                row[1],
                *map(cell_text, row[2:6]),
                cell_text(row[6], 2),
                f"{row[7]:.0f}".replace("nan", "-"),
                row[8],
            )
            for row in table.to_numpy()
        ]
        sections.append(Section(heading, rows, "", _HEADINGS))
    methods = {
        "nuts": f"NUTS: {record.chains} chain(s) of {record.count // record.chains:,} draws, "
        f"{int(np.sum(record.statistics.get('diverging', 0)))} divergent",
        "svi": f"{record.count:,} draws of a variational approximation, whose spreads can be too "
        "small",
        "prior": f"{record.count:,} draws from the prior alone",
    }
    head = [
        f"Bayesian {specification.title}",
        f"Response: {specification.response}",
        f"Observations: {problem.nobs:,.12g}",
    ]
    return render(head, sections, [f"{methods[record.method]}; seed {record.seed}", *notes])
