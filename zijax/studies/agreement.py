"""Whether a study agrees with a stored one: in its design, its functions and its results."""

import numpy as np
from jaxtyping import Bool

from zijax.solvers.status import Status
from zijax.studies.record import Record, Results, units_in

Marks = Bool[np.ndarray, " replicates"]
FIXED = ("seed", "scenario", "true values", "intervals", "estimands")
"""What may not change in the design as a study grows."""


def lacking(record: Record, stored: Record) -> str | None:
    """In words, why this study cannot go on from the stored one. It may have more, but not less."""
    if different := [key for key in FIXED if record.design.get(key) != stored.design.get(key)]:
        return f"they differ in their {different[0]}"
    if record.shard != stored.shard:
        return "they are different shards"
    if dict(record.design["grid"]).keys() != dict(stored.design["grid"]).keys():
        return "they differ in the keys of their grid"
    cells, units = {*map(record.key, record.cells)}, units_in(record.design)
    for cell in (cell for cell in stored.cells if stored.key(cell) not in cells):
        what = "grid" if cell.size in record.design["sample sizes"] else "sample sizes"
        return f"they differ in their {what}, and this one lacks the cell {stored.place(cell)}"
    for unit in (unit for unit, own in units_in(stored.design).items() if units.get(unit) != own):
        kind, name = unit.split("/", 1)
        plural = {"analysis": "analyses"}.get(kind, f"{kind}s")
        return f"they differ in their {plural}: this one changes or lacks {name!r}"
    return None


def has_functions_of(record: Record, stored: Record) -> bool:
    own = record.code["digests"]
    return bool(stored.code["digests"]) and all(
        digests.items() <= own[key].items() for key, digests in stored.code["digests"].items()
    )


def _timed_out(results: Results, name: str) -> Marks | bool:
    if (messages := results.get(f"messages/{name}")) is None:
        return False
    return np.array([any(kind == "timeout" for kind, _ in own) for own in messages])


def _differs(key: str, old: Results, new: Results, is_interior: Marks) -> Marks:
    (kind, name), count = key.split("/", 1), len(new[key])
    if key not in old or old[key].shape != new[key].shape:
        return np.ones(count, bool)
    before, now = old[key].reshape(count, -1), new[key].reshape(count, -1)
    # Where the solver stops on its way to a boundary is arbitrary, but its likelihood is not.
    relative = np.where(is_interior | (kind == "loglik"), 1e-5, 1e-2)[:, None]
    scale = 1 + np.abs(now)
    if kind == "estimate":
        scale = np.abs(now) + 10 * np.nan_to_num(old[f"se/{name}"], nan=0.1, posinf=np.inf)
    with np.errstate(invalid="ignore"):
        is_close = np.isfinite(now) & (np.abs(now - before) <= relative * scale)
    is_close |= (now == before) | (np.isnan(now) & np.isnan(before))
    if kind in ("estimate", "estimands"):  # on a ridge, rounding decides which one runs off
        is_close |= ~is_interior[:, None] & ~np.isfinite(now) & ~np.isfinite(before)
    return ~(is_close.all(axis=1) | _timed_out(old, name) | _timed_out(new, name))


def differing(old: Results, new: Results, same_functions: bool) -> tuple[str, int] | None:
    """The key and the place of the first result that differs by more than rounding."""
    kinds = ("loglik", "test", "chosen", "estimands") + ("estimate", "statistic") * (
        not same_functions
    )
    statuses = [values for key, values in old.items() if key.startswith("status/")]
    for key in (key for key in new if key.split("/")[0] in kinds and len(new[key])):
        is_interior = np.all(
            [*statuses, np.zeros(len(new[key]))] == np.array(Status.CONVERGED), axis=0
        )
        if (differs := _differs(key, old, new, is_interior)).any():
            return key, int(np.argmax(differs))
    return None
