"""What can be asked of a model. A feature lists what it supports, and the rest is refused."""

from enum import Enum

_LEAVE_OUT = "Leave it out."


class Operation(Enum):
    """Each has the subject of its refusal, and the usual remedy."""

    # The options of a fit
    WEIGHTS = "weights=", _LEAVE_OUT
    CLUSTERS = "cluster=", _LEAVE_OUT
    LINK = "link=", _LEAVE_OUT
    BOUNDED_LINK = "A link that can give an impossible mean", "Choose one that cannot."
    COVARIANCE = "cov=", _LEAVE_OUT
    NO_HESSIAN = "cov='none'", _LEAVE_OUT
    OTHER_METHODS = "method=", _LEAVE_OUT
    GIVEN_START = "start=", _LEAVE_OUT
    SEVERAL_STARTS = "starts=", _LEAVE_OUT
    FLOAT32 = "precision='float32'", _LEAVE_OUT
    MESH = "mesh=", _LEAVE_OUT
    SHARDING = "A mesh of several devices", "Leave mesh= out."
    STREAMING = "Streaming", "Read the data into a frame."
    SPARSE_DESIGNS = "A sparse design", "Merge some levels."
    # What follows a fit
    ERRORS = "A standard error", "Use the estimates alone."
    SAVING = "Saving", "Fit it again when it is needed."
    SAVING_WITHOUT_DATA = "Saving without the data", "Its predictions rest on the fitted rows."
    PREDICTION = "A prediction", "Use the coefficients."
    STREAMED_PREDICTION = "Streaming", "Read the new data into a frame."
    AVERAGE_EFFECTS = "An average effect", "Compare two predictions."
    RESIDUALS = "A residual", "Compare the data with simulate()."
    DEVIANCE_RESIDUALS = "This kind of residual", "Use 'quantile' or 'pearson'."
    SIMULATION = "A simulation", "Use predict()."
    FORECAST = "A forecast", "Use predict()."
    INFORMATION = "information()", "vcov is the covariance."
    PROFILE = "A profile", "Use Wald or bootstrap intervals."
    INFLUENCE = "influence()", "Refit without a group to see its part."
    R_SQUARED = "This R-squared", "Use compare()."
    CHECK = "check()", "Compare the data with simulate(), or look at quantile residuals."
    CROSS_VALIDATION = "Cross-validation", "Use compare(), or forecast()."
    BOOTSTRAP = "A bootstrap", "Use Wald intervals."
    PARAMETRIC_BOOTSTRAP = "resample='parametric'", "Use resample='cluster'."
    CASE_BOOTSTRAP = "resample='case'", "Resample whole clusters."
    # Tests and comparisons
    LIKELIHOOD_COMPARISON = "A comparison of likelihoods", "Use wald_test()."
    CRITERIA = "An information criterion", "Use lrt() or wald_test()."
    WILD_BOOTSTRAP = "A wild bootstrap", "Use wald_test()."
    ROBUST_RATIO_TEST = "A robust likelihood-ratio test", "Use wald_test()."
    SCORE_TEST = "A score test", "Fit the larger model, and use lrt()."
    VUONG_TEST = "Vuong's test", "Use lrt() or compare()."
    MARGINAL_LIKELIHOOD = "A marginal likelihood", "Use AIC or lrt()."
    # Whole jobs
    STUDY = "A scenario", "Simulate from a plain model, and pass this one as an Analysis."
    MANY_RESPONSES = "fit_many", "Call fit() on each response."
    STEPWISE = "A stepwise search", "Compare chosen fits with compare()."
    SCREENING = "Screening", "Fit the rows as independent."
    NETWORK = "A network", "Fit the rows as independent."
    TREE = "A tree", "Fit the rows as independent."
    BAYES = "A Bayesian fit", "Use fit()."
    LATENT_VALUES = "latent=", _LEAVE_OUT
    POWER_PRIOR = "A PowerPrior", "It needs independent rows."

    def __init__(self, subject: str, remedy: str):
        self.subject, self.remedy = subject, remedy


def operations(names: str) -> frozenset[Operation]:
    """From their names, with spaces between."""
    return frozenset(Operation[name] for name in names.split())


BASIC = operations("CLUSTERS SAVING SAVING_WITHOUT_DATA PREDICTION RESIDUALS SIMULATION CRITERIA")
"""What nearly every model offers."""
INFERENCE = BASIC | operations("COVARIANCE MESH ERRORS BOOTSTRAP STUDY")
"""What one with standard errors does."""
