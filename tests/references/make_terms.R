# Regenerates terms.json: Rscript tests/references/make_terms.R
# It holds R's columns for some terms, on the fitted rows and on new ones. Needs jsonlite.
library(splines)
set.seed(1)
data <- data.frame(
  x = round(rnorm(40), 3), z = round(runif(40, 1, 9), 2), k = sample(0:11, 40, TRUE),
  g = factor(sample(c("a", "b", "c"), 40, TRUE)), h = factor(sample(c("u", "v"), 40, TRUE))
)
data$day <- as.Date("2024-01-01") + data$k^2
new <- data.frame(x = c(-3.5, 0.2, 4), z = c(0.5, 5, 11), k = c(1, 7, 10), g = c("c", "b", "c"), h = "v")
predicted <- c(
  "ns(x, df=4)", "ns(x, df=1)", "ns(x, knots=c(-0.5, 0.4))", "ns(x, df=3, Boundary.knots=c(-1, 1))",
  "bs(x, df=5, Boundary.knots=c(-4, 5))", "poly(x, 2, raw=T)", "poly(x, z, degree=2)",
  "poly(x, z, degree=3, raw=TRUE)", "scale(x, scale=FALSE)", "scale(z, center=F)",
  "round(z)", "round(10 * z, -1)", "ceiling(x)", "I(k %/% 3)", "I(2 * k %% 3)", "I((2 * k) %% 3)",
  "I(z / 2 * k %/% 4 %% 2)", "I(-k %% 5)", "cut(x, c(-Inf, 0, 0.5, Inf))",
  "cut(k, seq(0, 12, 4), right=F)", "factor(g, levels=c('c', 'a', 'b'))", "as.numeric(x > 0)",
  "round(z, 1)", "I(1 * (k %in% 1:3))", "ifelse(x > 0, 'p', 'n')", "splines::ns(x, knots=0)",
  "factor(g, levels=c('a', 'b', 'c'), labels=c('u', 'v', 'u'))",
  "ns(x, df=4, intercept=TRUE)", "ns(x, knots=0, intercept=T)",
  "bs(x, df=6, intercept=TRUE, Boundary.knots=c(-4, 5))"
)
# R computes these afresh on new rows, which is a known trap.
fitted_only <- c(
  "I(x - mean(x))", "I(z / sd(z))", "I(x > median(x))", "I((z - min(z)) / (max(z) - min(z)))",
  "cut(z, 3)", "cut(z, quantile(z), include.lowest=TRUE)", "relevel(g, ref='b')", "relevel(g, 3)",
  "interaction(g, h)", "as.numeric(g)", "C(g, contr.sum)", "scale(z, F, T)", "scale(z, 2, 4)",
  "as.numeric(relevel(g, 'c'))", "interaction(relevel(g, 'c'), h)", "relevel(relevel(g, 'c'), 2)",
  "cut(z, quantile(z, 0:3/3), include.lowest=T)", "round(0.05 * k, 1)",
  "cut(k, seq(-1, 11, length.out=4))", "factor(g, labels=c('z', 'y', 'x'))",
  "factor(k %% 3, labels=c('none', 'some', 'some'))", "I(interaction(x > 0, h) == 'TRUE.u')",
  "I(interaction(h, x > 0, sep='_') %in% c('u_FALSE', 'v_TRUE'))",
  "relevel(interaction(x > 0, h), 'TRUE.v')", "I(day - min(day))", "as.numeric(max(day) - day)",
  "I(day - mean(day))", "I(day > median(day))", "I(day == max(day))",
  "I(as.numeric(day) - as.numeric(min(day)))"
)
columns <- function(term) {
  frame <- model.frame(reformulate(term), data)
  fitted <- model.matrix(terms(frame), frame)[, -1, drop = FALSE]
  found <- list(fitted = t(fitted), levels = I(as.character(levels(frame[[1]]))))
  if (term %in% predicted) {
    others <- model.frame(terms(frame), new, xlev = .getXlevels(terms(frame), frame))
    found$new <- t(model.matrix(terms(frame), others)[, -1, drop = FALSE])
  }
  found
}
terms <- sapply(c(predicted, fitted_only), columns, simplify = FALSE)
script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
jsonlite::write_json(list(data = data, new = new, terms = terms),
                     file.path(dirname(script), "terms.json"), digits = 10, dataframe = "columns")
