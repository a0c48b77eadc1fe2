# Regenerates smooths.json: Rscript tests/references/make_smooths.R
# Needs mgcv, MASS, pscl and jsonlite.
suppressMessages({library(mgcv); library(jsonlite)})
cases <- list()
record <- function(id, name, formula, family, arguments = list(), second = NULL, sign = 1,
                   method = "REML") {
  data <- get(data(list = name[2], package = name[1]))
  formulas <- if (is.null(second)) as.formula(formula) else lapply(c(formula, second), as.formula)
  fit <- gam(formulas, family, data, method = method)
  rows <- round(seq(1, nrow(data), length.out = 12))
  link <- lapply(predict(fit, data[rows, ], se.fit = TRUE), function(values) t(as.matrix(values)))
  table <- summary(fit)$s.table
  cases[[length(cases) + 1]] <<- list(
    id = id, data = name, arguments = c(list(formula = formula), arguments), rows = rows - 1,
    link = link$fit * c(1, sign)[seq_len(nrow(link$fit))], se = link$se.fit,
    edf = I(unname(table[, 1])), df = I(unname(table[, 2])), p_value = I(unname(table[, 4])))
}
bio <- c("pscl", "bioChemists")
crash <- c("MASS", "mcycle")
record("gaussian", crash, "accel ~ s(times, k=20)", gaussian, list(family = "gaussian"))
record("gcv", crash, "accel ~ s(times, k=20)", gaussian, list(family = "gaussian", smoothing = "gcv"),
       method = "GCV.Cp")
# The second predictor of gaulss is the log of the standard deviation.
record("dispersion", crash, "accel ~ s(times, bs='ps', k=20)", gaulss(b = 0),
       list(family = "gaussian", dispersion = "~ s(times, bs='cr')"), "~ s(times, bs='cr')")
record("surfaces", c("datasets", "quakes"),
       "stations ~ s(long, lat) + te(depth, mag, bs=c('cc', 'tp'), k=c(5, 4))", poisson)
record("negbin", bio, "art ~ fem + s(ment, by=fem, k=6) + s(phd, by=kid5, k=5)", nb,
       list(family = "negbin"))
record("ziplss", bio, "art ~ s(ment) + s(phd)", ziplss,
       list(hurdle = "~ s(ment) + kid5", zero_link = "loglog"), "~ s(ment) + kid5", -1)

script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
write_json(list(mgcv = as.character(packageVersion("mgcv")), cases = cases),
           file.path(dirname(script), "smooths.json"), auto_unbox = TRUE, digits = I(7), pretty = TRUE)
