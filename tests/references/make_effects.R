# Regenerates effects.json: Rscript tests/references/make_effects.R
# Needs marginaleffects, pscl and jsonlite.
suppressMessages({library(marginaleffects); library(pscl); library(jsonlite)})
options(marginaleffects_safe = FALSE)
data <- transform(bioChemists, w = seq_along(art) %% 3 + 1)
formula <- art ~ fem * ment + mar + kid5 + phd | ment + mar
tight <- list(reltol = 1e-15, maxit = 1e4)
models <- list(
  zip = zeroinfl(formula, data, control = do.call(zeroinfl.control, tight)),
  hurdle = hurdle(formula, data, control = do.call(hurdle.control, tight)),
  weighted = zeroinfl(formula, data, weights = w, control = do.call(zeroinfl.control, tight)))

numbers <- function(found) list(estimate = I(found$estimate), std_error = I(found$std.error))
joint <- function(found) {
  test <- hypotheses(found, joint = TRUE, joint_test = "chisq")
  list(statistic = I(test$statistic), p_value = I(test$p.value))
}

results <- lapply(names(models), function(id) {
  model <- models[[id]]
  # The default, a forward difference of a difference, leaves errors with three digits.
  common <- list(model, newdata = data, numderiv = list("fdcenter", eps = 1e-4),
                 wts = if (id == "weighted") "w" else FALSE)
  call <- function(method, ...) do.call(method, c(common, list(...)))
  # Version 0.32 stops with an error on a weighted elasticity.
  relative <- function(slope, ...) if (id != "weighted") numbers(call(avg_slopes, slope = slope, ...))
  by_marriage <- call(avg_slopes, variables = "ment", by = "mar", hypothesis = ~reference)
  Filter(length, list(
    slopes_by = numbers(call(avg_slopes, variables = "ment", by = c("fem", "mar"))),
    levels_by = numbers(call(avg_comparisons, variables = "fem", by = "kid5")),
    contrast_by = numbers(call(avg_comparisons, variables = list(kid5 = c(0, 2)), by = "fem")),
    margins_by = numbers(call(avg_predictions, by = "kid5")),
    eyex = relative("eyex", variables = "phd"),
    eyex_by = relative("eyex", variables = "ment", by = "fem"),
    eydx = relative("eydx", variables = "ment"),
    dyex = relative("dyex", variables = "ment"),
    reference = numbers(by_marriage),
    sequential = numbers(call(avg_predictions, by = "kid5", hypothesis = ~sequential)),
    pairwise = numbers(call(avg_predictions, by = "kid5", hypothesis = ~pairwise)),
    equation = numbers(call(avg_slopes, variables = c("ment", "phd"), hypothesis = "2 * b1 - b2 = 0.1")),
    ratio = numbers(call(avg_slopes, variables = "ment", by = "fem", hypothesis = "b2 / b1 = 0")),
    joint = joint(call(avg_slopes, variables = c("kid5", "ment", "phd"))),
    joint_equal = joint(call(avg_slopes, variables = "ment", by = c("fem", "mar"), hypothesis = ~reference)),
    # The coefficients of kid5 and ment, in the count part.
    derived = numbers(hypotheses(model, "exp(b5) / b3 = 0", numderiv = list("fdcenter", eps = 1e-6)))))
})
script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
write_json(list(marginaleffects = as.character(packageVersion("marginaleffects")),
                cases = setNames(results, names(models))),
           file.path(dirname(script), "effects.json"), auto_unbox = TRUE, digits = I(9))
