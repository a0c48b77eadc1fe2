# Regenerates structures.json: Rscript tests/references/make_structures.R
# Needs glmmTMB and jsonlite.
suppressMessages({library(glmmTMB); library(jsonlite)})
set.seed(8)
groups <- 30
data <- expand.grid(copy = 1:2, t = 1:4, g = 1:groups)[-1]
data$x <- round(rnorm(nrow(data)), 2)
data$day <- c(0, 0.7, 2.5, 3.1)[data$t]
data$week <- c(1, 2, 5, 6)[data$t]
root <- chol(0.6^abs(outer(1:4, 1:4, "-")) * outer(c(5, 7, 6, 8), c(5, 7, 6, 8)) / 100)
effect <- (matrix(rnorm(4 * groups), groups) %*% root)[cbind(data$g, data$t)]
data$y <- rpois(nrow(data), exp(1.5 + 0.3 * data$x + effect))
data$level <- round(1 + data$x + effect + rnorm(nrow(data), 0, 0.3), 3)
data <- data[-sample(nrow(data), 25), ]
coded <- transform(data, f = factor(t), place = numFactor(day))

cases <- list()
record <- function(id, ours, theirs, ...) {
  fit <- glmmTMB(as.formula(paste("y ~ x +", theirs)), coded, poisson, ...)
  stopifnot(fit$sdr$pdHess)
  block <- VarCorr(fit)$cond[[1]]
  link <- predict(fit, se.fit = TRUE)
  cases[[id]] <<- list(
    formula = paste("y ~ x +", ours), loglik = as.numeric(logLik(fit)),
    coef = fixef(fit)$cond, se = sqrt(diag(vcov(fit)$cond)), covariance = unname(block[, ]),
    theta = unname(getME(fit, "theta")),
    theta_se = unname(sqrt(diag(fit$sdr$cov.fixed))[-(1:2)]),
    link = head(link$fit, 10), link_se = head(link$se.fit, 10))
}
record("cs", "cs(0 + C(t) | g)", "cs(0 + f | g)")
record("cs_equal", "cs(0 + C(t) | g, equal=True)", "cs(0 + f | g)",
       map = list(theta = factor(c(1, 1, 1, 1, 2))))
record("toep", "toep(0 + C(t) | g)", "toep(0 + f | g)")
record("rr", "rr(0 + C(t) | g, d=2)", "rr(0 + f | g, d = 2)")
record("ar1", "ar1(0 + C(t) | g)", "ar1(0 + f | g)")
record("ou", "ou(0 + day | g)", "ou(0 + place | g)")
script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
write_json(list(glmmTMB = as.character(packageVersion("glmmTMB")), data = as.list(data), cases = cases),
           file.path(dirname(script), "structures.json"), auto_unbox = TRUE, digits = I(9))
