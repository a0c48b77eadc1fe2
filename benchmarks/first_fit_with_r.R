# One fit by mgcv or glmmTMB, for its whole process to be timed: Rscript first_fit_with_r.R FILE PACKAGE CALL
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[2], character.only = TRUE))
data <- read.csv(arguments[1])
fit <- eval(parse(text = arguments[3]))
shown <- capture.output(summary(fit))
cat(sprintf('{"loglik": %.6f}\n', logLik(fit)))
