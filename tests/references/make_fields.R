# Regenerates fields.json: Rscript tests/references/make_fields.R
# Needs glmmTMB and jsonlite.
suppressMessages({library(glmmTMB); library(jsonlite)})
set.seed(5)
places <- data.frame(lon = round(runif(40, 0, 10), 2), lat = round(runif(40, 0, 6), 2))
field <- drop(t(chol(exp(-as.matrix(dist(places)) / 2.5))) %*% rnorm(40, 0, 0.8))
place <- sample(40, 240, TRUE)
data <- data.frame(places[place, ], x = round(rnorm(240), 2), row.names = NULL)
data$y <- rpois(240, exp(1.5 + 0.3 * data$x + field[place])) * (runif(240) > 0.2)
theirs <- transform(data, pos = numFactor(lon, lat), all = factor(1))

record <- function(nu) {
  fit <- if (nu == 0.5) {
    glmmTMB(y ~ x + exp(0 + pos | all), theirs, poisson, ziformula = ~1)
  } else {
    glmmTMB(y ~ x + mat(0 + pos | all), theirs, poisson, ziformula = ~1,
            start = list(theta = c(0, 0, log(nu))), map = list(theta = factor(c(1, 2, NA))))
  }
  stopifnot(fit$sdr$pdHess)
  list(nu = nu, loglik = c(logLik(fit)), coef = unname(fit$fit$par),
       se = unname(sqrt(diag(fit$sdr$cov.fixed))))
}
found <- list(glmmTMB = format(packageVersion("glmmTMB")), data = data,
              cases = lapply(c(0.5, 1, 1.5, 2.3), record))
write_json(found, "tests/references/fields.json", dataframe = "columns", digits = 10, auto_unbox = TRUE)
