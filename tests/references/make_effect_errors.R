# glmmTMB's errors of the random effects, which include those of the coefficients.
# Rscript tests/references/make_effect_errors.R > tests/references/effect_errors.json
suppressMessages({library(glmmTMB); library(jsonlite)})
data <- as.data.frame(fromJSON("tests/references/mixed.json")$data)
fit <- glmmTMB(y ~ x + (1 + x | g), data, poisson, ziformula = ~1)
effects <- as.data.frame(ranef(fit))
cat(toJSON(list(estimate = effects$condval, std_error = effects$condsd), digits = 7), "\n")
