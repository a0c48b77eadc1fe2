# Regenerates mixed.json: Rscript tests/references/make_mixed.R
# Needs glmmTMB, lme4, mgcv and jsonlite.
suppressMessages({library(glmmTMB); library(lme4); library(mgcv); library(jsonlite)})
set.seed(3)
n <- 480
data <- data.frame(g = rep(1:40, each = 12), t = rep(1:12, 40), h = sample(9, n, TRUE),
                   x = round(rnorm(n), 2), z = round(runif(n), 2))
data$school <- (data$g - 1) %/% 4
data <- data[-sample(n, 30), ]  # unequal groups, and gaps in time
n <- nrow(data)
shift <- function(index, sd) rnorm(max(index) + 1, 0, sd)[index + 1]
state <- as.vector(replicate(40, arima.sim(list(ar = 0.7), 12, sd = 0.4)))[12 * (data$g - 1) + data$t]
own <- shift(data$g, 0.5)
main <- with(data, 1.3 + (0.3 + shift(g, 0.3)) * x + own + shift(school, 0.5) + shift(h, 0.3))
extra <- runif(n) < plogis(-1.2 + shift(data$g, 1))
data$y <- rpois(n, exp(main)) * !extra
data$serial <- rpois(n, exp(1.5 + 0.3 * data$x + own + state + shift(data$school, 0.8))) * (runif(n) > 0.2)
data$plain <- rpois(n, exp(-0.5 + 0.3 * data$x + 2 * own))
data$level <- round(1000 * (sin(5 * data$z) + main + rnorm(n, 0, 0.7)))

cases <- list()
record <- function(id, formula, theirs = formula, zero = "~ 1", family = poisson, arguments = list()) {
  fit <- glmmTMB(as.formula(theirs), transform(data, step = factor(t)), family,
                 ziformula = as.formula(if (is.null(zero)) "~ 0" else zero))
  parts <- Filter(length, VarCorr(fit))
  spread <- function(kind) unlist(lapply(parts, lapply, function(block) {
    values <- attr(block, kind)
    serial <- nrow(block) > 2
    if (kind == "stddev") values[if (serial) 1 else TRUE] else if (nrow(values) > 1) values[2, 1]
  }))
  link <- predict(fit, se.fit = TRUE)
  effects <- as.data.frame(ranef(fit))
  cases[[id]] <<- list(
    arguments = c(list(formula = formula), if (!is.null(zero)) list(inflate = zero), arguments),
    loglik = as.numeric(logLik(fit)), coef = c(fixef(fit)$cond, fixef(fit)$zi),
    se = sqrt(c(diag(vcov(fit)$cond), if (!is.null(zero)) diag(vcov(fit)$zi))),
    sd = I(sort(unname(spread("stddev")))), cor = I(as.numeric(spread("correlation"))),
    link = head(link$fit, 20), link_se = head(link$se.fit, 20), effects = head(effects$condval, 5))
}
record("both_parts", "y ~ x + (1 + x | g)", zero = "~ z + (1 | g)", arguments = list(quadrature = 1))
record("nested", "y ~ x + (1 | school/g)")
record("crossed", "y ~ x + (1 | school) + (1 | g) + (1 | h)", family = nbinom2,
       arguments = list(family = "negbin"))
record("gaussian", "I(level / 1000) ~ x + (1 + x || g)", zero = NULL, family = gaussian,
       arguments = list(family = "gaussian"))
record("ar1", "serial ~ x", "serial ~ x + ar1(0 + step | g)")
record("ar1_and_groups", "serial ~ x + (1 | school)", "serial ~ x + (1 | school) + ar1(0 + step | g)")

nested <- glmmTMB(y ~ x + (1 | school/g), data, poisson, ziformula = ~ 1)
new_group <- predict(nested, data.frame(x = 0, school = 0, g = 99), se.fit = TRUE, allow.new.levels = TRUE)
adaptive <- glmer(plain ~ x + (1 | g), data, poisson, nAGQ = 25)
additive <- gam(level ~ x + s(z) + s(f, bs = "re"), data = transform(data, f = factor(g)), method = "REML")
script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
write_json(list(
  glmmTMB = as.character(packageVersion("glmmTMB")), data = as.list(data), cases = cases,
  new_group_se = unname(new_group$se.fit),
  lme4 = list(coef = fixef(adaptive), se = sqrt(diag(as.matrix(vcov(adaptive)))),
              sd = unname(getME(adaptive, "theta"))),
  mgcv = list(fitted = head(fitted(additive), 20), edf = summary(additive)$edf[1],
              sd = sqrt(additive$sig2 / additive$sp[[2]]), sigma = sqrt(additive$sig2))),
  file.path(dirname(script), "mixed.json"), auto_unbox = TRUE, digits = I(9))
