# Regenerates pooling.json: Rscript tests/references/make_pooling.R
# Needs mice, pscl, emmeans and jsonlite.
suppressMessages({library(mice); library(pscl); library(emmeans); library(jsonlite)})
set.seed(5)
n <- 120
data <- data.frame(z = round(rnorm(n), 2), g = factor(sample(c("a", "b", "c"), n, TRUE)))
data$x <- round(0.5 * data$z + rnorm(n), 2)
data$y <- with(data, rpois(n, exp(1.2 + 0.4 * x + 0.3 * (g == "b"))) * (runif(n) > plogis(-1 + z)))
data$x[runif(n) < plogis(-1 + 0.5 * data$z)] <- NA
data$g[sample(n, 15)] <- NA
imputed <- mice(data, m = 5, seed = 1, printFlag = FALSE)
sets <- complete(imputed, "all")

pooled <- function(fits, df) {
  found <- pool(fits, dfcom = df)
  table <- summary(found, conf.int = TRUE)
  list(estimate = table$estimate, std_error = table$std.error, statistic = table$statistic,
       p_value = table$p.value, conf_low = table$`2.5 %`, conf_high = table$`97.5 %`,
       df = table$df, riv = found$pooled$riv, fmi = found$pooled$fmi)
}
scalars <- function(estimates, variances) {
  found <- lapply(seq_len(nrow(estimates)), function(j) pool.scalar(estimates[j, ], variances[j, ]))
  list(estimate = I(sapply(found, `[[`, "qbar")), std_error = I(sqrt(sapply(found, `[[`, "t"))),
       df = I(sapply(found, `[[`, "df")), fmi = I(sapply(found, `[[`, "fmi")))
}
plain <- with(imputed, glm(y ~ x + g, poisson, control = list(epsilon = 1e-14)))
inflated <- lapply(sets, function(one) zeroinfl(y ~ x + g | z, one, reltol = 1e-15))

# The average slope of x is its coefficient times the mean of the fitted means.
slopes <- sapply(plain$analyses, function(fit) {
  gradient <- coef(fit)["x"] * colMeans(fitted(fit) * model.matrix(fit)) + c(0, mean(fitted(fit)), 0, 0)
  c(coef(fit)["x"] * mean(fitted(fit)), gradient %*% vcov(fit) %*% gradient)
})
grids <- lapply(plain$analyses, function(fit) emmeans(fit, "g", at = list(x = 0.5), data = model.frame(fit)))
of_grids <- function(grids) scalars(sapply(grids, predict), sapply(grids, function(grid) diag(vcov(grid))))

script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
write_json(list(
  mice = as.character(packageVersion("mice")), y = data$y, z = data$z,
  x = unname(lapply(sets, `[[`, "x")), g = unname(lapply(sets, function(one) paste(one$g, collapse = ""))),
  large = pooled(plain, Inf), small = pooled(plain, n - 4),
  inflated = scalars(sapply(inflated, coef), sapply(inflated, function(fit) diag(vcov(fit)))),
  slope = scalars(slopes[1, , drop = FALSE], slopes[2, , drop = FALSE]),
  means = of_grids(grids), pairs = of_grids(lapply(grids, pairs))),
  file.path(dirname(script), "pooling.json"), auto_unbox = TRUE, digits = I(10))
