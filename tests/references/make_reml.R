# Regenerates reml.json: Rscript tests/references/make_reml.R
# Needs glmmTMB, lme4, mgcv and jsonlite. The data are those of mixed.json.
suppressMessages({library(glmmTMB); library(lme4); library(mgcv); library(jsonlite)})
data <- as.data.frame(fromJSON("tests/references/mixed.json")$data)
data$step <- factor(data$t)
tight <- glmmTMBControl(optCtrl = list(rel.tol = 1e-14, x.tol = 1e-12), conv_check = "skip")

by_glmmtmb <- function(formula, zero, family = poisson) {
  fit <- glmmTMB(formula, data, family, ziformula = zero, REML = TRUE, control = tight)
  errors <- sqrt(diag(vcov(fit, full = TRUE)))
  coef <- c(fixef(fit)$cond, fixef(fit)$zi)
  first <- seq_along(coef)
  list(loglik = as.numeric(logLik(fit)), df = attr(logLik(fit), "df"), coef = unname(coef),
       se = unname(errors[first]), vcov = unname(vcov(fit, full = TRUE)[first, first]))
}
restricted <- list(
  inflated = by_glmmtmb(y ~ x + I(100 * z + 7) + (1 | g), ~x),
  crossed = by_glmmtmb(y ~ x + z + (1 + x | g) + (1 | h), ~ 1 + (1 | g)),
  zero_alone = by_glmmtmb(y ~ x + z, ~ 1 + (1 | g)),
  serial = by_glmmtmb(serial ~ x + (1 | school) + ar1(0 + step | g), ~1),
  negbin = by_glmmtmb(y ~ x + (1 | school), ~1, nbinom2)
)

exact <- lmer(level ~ x + z + (1 + x | g) + (1 | h), data,
              control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
gaussian <- list(loglik = as.numeric(logLik(exact)), coef = unname(fixef(exact)),
                 se = unname(sqrt(diag(vcov(exact)))), components = as.data.frame(VarCorr(exact))$sdcor)

data$wave <- { set.seed(8); rpois(nrow(data), exp(with(data, 1 + sin(5 * z) + rnorm(40, 0, 0.5)[g] +
                                                    rnorm(40, 0, 0.3)[g] * x + rnorm(9, 0, 0.4)[h]))) }
factors <- transform(data, g = factor(g), h = factor(h))
by_mgcv <- function(formula, family) {
  fit <- gam(formula, family, factors, method = "REML")
  at <- data.frame(z = c(0.1, 0.3, 0.5, 0.7, 0.9), x = 0, g = factors$g[1], h = factors$h[1])
  curve <- predict(fit, at, type = "terms", se.fit = TRUE)
  invisible(capture.output(spreads <- gam.vcomp(fit)))
  list(edf = summary(fit)$edf[1], at = at$z, curve = unname(curve$fit[, "s(z)"]),
       se = unname(curve$se.fit[, "s(z)"]), sd = unname(spreads[2:4, 1]))
}
terms <- ~ x + s(z, bs = "cr") + s(g, bs = "re") + s(g, x, bs = "re") + s(h, bs = "re")
smooths <- list(poisson = by_mgcv(update(terms, wave ~ .), poisson),
                gaussian = by_mgcv(update(terms, level ~ .), stats::gaussian))
write_json(list(restricted = restricted, gaussian = gaussian, smooths = smooths, wave = data$wave),
           "tests/references/reml.json", digits = 10, auto_unbox = TRUE)
