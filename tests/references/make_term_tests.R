# Regenerates term_tests.json: Rscript tests/references/make_term_tests.R
# It holds R's contrasts, car's Wald tests and drop1's tables. Needs car, MASS, pscl, glmmTMB,
# survey and jsonlite.
suppressMessages({library(car); library(MASS); library(pscl); library(glmmTMB)
                  library(splines); library(survey)})
set.seed(5)
n <- 300
data <- data.frame(
  a = factor(sample(c("p", "q", "r", "s"), n, TRUE, 4:1 + 2)),
  b = factor(sample(c("u", "v", "w"), n, TRUE, c(2, 3, 4))), c = factor(sample(c("m", "n"), n, TRUE)),
  x = round(rnorm(n, 1), 2), z = round(runif(n), 2), g = rep(1:30, each = 10)
)
mean <- with(data, exp(1 + 0.15 * as.numeric(a) + 0.2 * x * (b == "v") + 0.3 * (c == "n")))
data$y <- rpois(n, mean)
data$spread <- rnbinom(n, mu = mean, size = 4)
data$zeros <- data$y * (runif(n) > plogis(-1.3 + 0.4 * data$x + 0.5 * (data$c == "n")))
data$grouped <- rpois(n, mean * exp(rnorm(30, 0, 0.4))[data$g])
holed <- subset(data, !(a == "q" & b == "u"))
tight <- glm.control(1e-13, 100)

few <- 1:25
contrasts <- sapply(c(
  "C(a, contr.poly)", "C(a, poly)", "C(a, helmert)", "C(a, contr.helmert)", "C(a, contr.sum(4))",
  "C(a, contr.poly, scores=c(0, 1, 5, 20))", "C(a, contr.poly(4, scores=c(3, 1, 2, 7)))",
  "C(a, 'contr.poly')", "C(a, contr=contr.sum)", "ordered(b, levels=c('w', 'u', 'v'))",
  "C(a, poly) * C(b, sum)", "C(b, helmert) * x", "C(c, sum) / C(b, poly)", "0 + C(b, poly) * c"
), function(term) t(model.matrix(reformulate(term), data)[few, ]), simplify = FALSE)
polynomials <- t(contr.poly(12))

as_rows <- function(table) {
  table <- table[rownames(table) != "(Intercept)", ]
  list(term = I(rownames(table)), df = I(table$Df), statistic = I(table$Chisq), p_value = I(table[["Pr(>Chisq)"]]))
}
summed <- function(fit) {
  old <- options(contrasts = c("contr.sum", "contr.poly"))
  on.exit(options(old))
  eval(fit, parent.frame())
}
dropped <- function(table) {
  list(term = I(rownames(table)), df = I(table$Df), aic = I(table$AIC), statistic = I(table$LRT),
       p_value = I(table[[ncol(table)]]))
}
poisson_case <- function(formula) {
  call <- bquote(glm(.(as.formula(formula)), stats::poisson, data, control = tight))
  wald <- function(fit, type) as_rows(Anova(fit, type = type, test.statistic = "Wald"))
  list(second = wald(eval(call), 2), third = wald(summed(call), 3),
       drop = dropped(drop1(eval(call), test = "Chisq")))
}
poisson <- sapply(
  c("y ~ a * b + x", "y ~ a * b * c", "y ~ x * b + poly(z, 2) * c + a", "y ~ c / b + x", "y ~ x * z * b",
    "y ~ (a + b + c)^2"),
  poisson_case, simplify = FALSE
)
# car has no Wald tests with an empty cell.
empty_cell <- dropped(drop1(glm(y ~ a * b + x, stats::poisson, holed), test = "Chisq"))

# R holds theta fixed in drop1 and in the covariance, so these are whole fits.
negbin <- sapply(c("a * c + x", "a * c", "a + c + x"), function(terms) {
  as.numeric(logLik(glm.nb(reformulate(terms, "spread"), data, control = glm.control(1e-11, 100))))
}, simplify = FALSE)

inflated <- sapply(
  c("b * c + x | x + c", "b * c | x + c", "b + c + x | x + c", "b * c + x | c", "b * c + x | x", "b * c | c"),
  function(terms) {
    as.numeric(logLik(zeroinfl(as.formula(paste("zeros ~", terms)), data, reltol = 1e-14)))
  }, simplify = FALSE
)
call <- quote(glmmTMB(zeros ~ b * c + x, data, stats::poisson, ziformula = ~ x * c))
by_part <- function(fit, type) {
  list(main = as_rows(Anova(fit, type = type)), zero = as_rows(Anova(fit, type = type, component = "zi")))
}
two_parts <- list(second = by_part(eval(call), 2), third = by_part(summed(call), 3))
call <- quote(glmmTMB(grouped ~ b * c + x + (1 | g), data, stats::poisson))
mixed <- list(second = as_rows(Anova(eval(call))), third = as_rows(Anova(summed(call), type = 3)),
              drop = dropped(drop1(eval(call), test = "Chisq")))

design <- svydesign(~g, weights = 1 + data$z, data = data)
call <- quote(svyglm(y ~ b * c + ns(x, 2), design, family = quasipoisson, control = tight))
survey <- list(second = as_rows(Anova(eval(call))), third = as_rows(Anova(summed(call), type = 3)))

script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
jsonlite::write_json(
  list(data = data, contrasts = contrasts, polynomials = polynomials, poisson = poisson,
       empty_cell = empty_cell, negbin = negbin, inflated = inflated, two_parts = two_parts, mixed = mixed,
       survey = survey),
  file.path(dirname(script), "term_tests.json"), digits = I(11), dataframe = "columns", auto_unbox = TRUE, na = "null"
)
