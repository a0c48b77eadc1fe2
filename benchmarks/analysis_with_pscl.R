# The analysis of analysis_with_zijax.py: Rscript analysis_with_pscl.R FILE
suppressMessages({library(pscl); library(MASS); library(sandwich)})
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
with_terms <- function(...) as.formula(paste("visits ~ hospital + health + chronic + gender + school", ...))
whole <- with_terms("+ insurance | chronic + insurance")
fits <- list(
  glm(with_terms(), poisson, data),
  glm.nb(with_terms(), data),
  zeroinfl(with_terms("| chronic"), data),
  zeroinfl(with_terms("| chronic"), data, dist = "negbin"),
  zeroinfl(with_terms("+ insurance | chronic"), data, dist = "negbin"),
  zeroinfl(whole, data, dist = "negbin"),
  zeroinfl(whole, subset(data, school > 8), dist = "negbin"),
  hurdle(whole, data, dist = "negbin"))
chosen <- fits[[6]]
shown <- list(
  capture.output(summary(chosen)),
  sapply(fits, AIC),
  predict(chosen),
  predict(chosen, head(data, 100), type = "prob")[, 1],
  residuals(chosen, "pearson"),
  colSums(predict(chosen, type = "prob")),
  pchisq(2 * (logLik(chosen) - logLik(fits[[5]])), 1, lower.tail = FALSE),
  sandwich(chosen))
cat(sprintf('{"loglik": [%s]}\n', paste(sprintf("%.6f", sapply(fits, logLik)), collapse = ", ")))
