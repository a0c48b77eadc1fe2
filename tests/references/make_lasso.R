# Regenerates lasso.json: Rscript tests/references/make_lasso.R
# Needs glmnet, pscl and jsonlite.
suppressMessages({library(glmnet); library(jsonlite)})
data(bioChemists, package = "pscl")
x <- with(bioChemists, cbind(kid5, phd, ment, phd * ment, kid5 * phd))
cases <- lapply(list(c(1, 0.2), c(1, 0.02), c(0.3, 0.1)), function(setting) {
  fit <- glmnet(x, bioChemists$art, "poisson", alpha = setting[1], lambda = setting[2], thresh = 1e-20)
  list(mix = setting[1], strength = setting[2], coef = as.vector(coef(fit)))
})
script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
write_json(list(glmnet = as.character(packageVersion("glmnet")), cases = cases),
           file.path(dirname(script), "lasso.json"), auto_unbox = TRUE, digits = I(9), pretty = TRUE)
