# A loop of pscl over responses: Rscript many_with_pscl.R FOLDER FORMULA
suppressMessages({library(pscl); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(file.path(arguments[1], "data.csv"))
responses <- read.csv(file.path(arguments[1], "responses.csv"))
one <- function(y) {
  data$y <- y
  fit <- suppressWarnings(zeroinfl(as.formula(paste("y", arguments[2])), data, dist = "negbin"))
  c(fit$loglik, coef(fit)[2], sqrt(vcov(fit)[2, 2]))
}
seconds <- system.time(found <- sapply(responses, one))[["elapsed"]] / ncol(responses)
cat(toJSON(list(seconds = seconds, found = unname(found)), auto_unbox = TRUE, digits = NA), "\n")
