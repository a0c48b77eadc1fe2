# Regenerates fixed.json: Rscript tests/references/make_fixed.R
# Needs glmmTMB, MASS, pscl and jsonlite.
suppressMessages({library(glmmTMB); library(jsonlite)})
data(bioChemists, package = "pscl")
tight <- glmmTMBControl(optCtrl = list(rel.tol = 1e-11, iter.max = 1000, eval.max = 1000))
mapped <- glmmTMB(
  art ~ kid5 + phd + ment, bioChemists, nbinom2, ziformula = ~ kid5 + ment, control = tight,
  start = list(beta = c(0, 0, 0.05, 0), betazi = c(-1, 0, 0), betad = log(3)),
  map = list(beta = factor(c(1, 2, NA, 3)), betazi = factor(c(NA, 1, 2)), betad = factor(NA))
)
new <- data.frame(kid5 = 0:2, phd = c(1, 3, 4.5), ment = c(0, 5, 20))
predicted <- predict(mapped, new, type = "response", se.fit = TRUE)
known <- glm(art ~ kid5 + ment, MASS::negative.binomial(2), bioChemists, epsilon = 1e-14)
found <- list(
  glmmTMB = as.character(packageVersion("glmmTMB")),
  mapped = list(coef = unname(unlist(fixef(mapped))), se = unname(sqrt(diag(mapped$sdr$cov.fixed))),
                loglik = -mapped$fit$objective, aic = 2 * mapped$fit$objective + 2 * length(mapped$fit$par),
                mean = predicted$fit, mean_se = unname(predicted$se.fit)),
  known_theta = list(coef = unname(coef(known)), aic = AIC(known))
)
script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
write_json(found, file.path(dirname(script), "fixed.json"), auto_unbox = TRUE, digits = I(10), pretty = TRUE)
