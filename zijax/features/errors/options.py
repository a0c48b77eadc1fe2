"""What `cov=` takes besides a name."""

from dataclasses import dataclass

from zijax.errors import ModelError, check_integer
from zijax.problem.options import ErrorsOption


@dataclass(frozen=True)
class NeweyWest(ErrorsOption):
    """Errors that allow for autocorrelation (Newey and West, 1987).

    Two rows that lie d ≤ `lags` apart in time enter with the weight 1 − d / (lags + 1).

    Attributes:
        time: the column of each row's time, a whole number. Rows may share a time.
        lags: by default the whole part of 4 (T / 100)^(2/9), for T distinct times.
        group: the column of each row's series, if different series are independent.
    """

    time: str
    lags: int | None = None
    group: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.time, str) and isinstance(self.group, str | None)):
            raise ModelError("In NeweyWest, time and group are the names of columns.")
        if self.lags is not None:
            check_integer("lags", self.lags, 0)
