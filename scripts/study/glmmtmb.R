# Usage: Rscript glmmtmb.R DATA.csv FORMULA FAMILY REPEATS
# Prints the median seconds of a warm fit, and then the estimated sd of each random effect.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
frame <- read.csv(arguments[1])
fit <- function() glmmTMB(as.formula(arguments[2]), frame, family = get(arguments[3]))
model <- fit()
seconds <- replicate(as.integer(arguments[4]), system.time(fit())[["elapsed"]])
cat(median(seconds), unlist(lapply(VarCorr(model)$cond, attr, "stddev")), "\n")
