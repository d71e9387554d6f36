# Takes a CSV file, a structure, the most components and the draws. Prints seconds, then p-values.
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
x <- as.matrix(read.csv(arguments[1], header = FALSE))
set.seed(1)
seconds <- system.time(test <- mclustBootstrapLRT(
  x, arguments[2], nboot = as.integer(arguments[4]), maxG = as.integer(arguments[3]) - 1, verbose = FALSE))
cat(seconds[["elapsed"]], test$p.value, "\n")
