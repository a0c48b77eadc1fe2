# Regenerates firth.json: Rscript tests/references/make_firth.R
# Needs brglm2 and jsonlite.
suppressMessages({library(brglm2); library(jsonlite)})
jeffreys <- function(formula, family, data, ...) {
  fit <- glm(formula, family, data, method = "brglmFit", type = "MPL_Jeffreys", epsilon = 1e-12,
             maxit = 5000, ...)
  stopifnot(fit$converged)
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = c(logLik(fit)))
}
cases <- list(
  logistic = jeffreys(am ~ factor(gear) + wt, binomial, mtcars),
  probit = jeffreys(am ~ factor(gear) + wt, binomial("probit"), mtcars),
  poisson = jeffreys(am ~ factor(gear) + qsec + offset(log(wt)), poisson, mtcars),
  weighted = jeffreys(am ~ factor(gear) + qsec, poisson, mtcars[rep(1:32, mtcars$carb), ]),
  trials = jeffreys(cbind(am * carb, 8 - am * carb) ~ factor(gear) + qsec, binomial, mtcars)
)
script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
write_json(list(brglm2 = as.character(packageVersion("brglm2")), cases = cases),
           file.path(dirname(script), "firth.json"), auto_unbox = TRUE, digits = I(10), pretty = TRUE)
