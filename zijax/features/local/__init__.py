"""A mixing probability that is a smooth function of covariates, by local likelihood."""
