"""What the objects that users pass for a feature have in common. The feature itself reads them."""

from abc import ABC, abstractmethod

from zijax.families import Family


class PartOption(ABC):
    """It stands in `inflate=` or `hurdle=` in place of a formula."""

    @abstractmethod
    def _formula(self) -> str:
        """The right side of the formula that gives the part its columns."""


class FamilyOption(ABC):
    """It stands in `family=`, and builds a family."""

    @abstractmethod
    def _family(self) -> Family: ...


class StructureOption:
    """A covariance structure of random effects, as `structures=` names it."""


class Dependence:
    """It stands in `dependence=`."""


class PenaltyOption:
    """It stands in `penalty=` or in `tune=`."""


class ErrorsOption:
    """What `cov=` takes besides a name."""


class SurveyOption:
    """What `survey=` takes."""
