# EM with mclust. Takes the arguments and files of armadillo.cpp, and prints the same.
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
sizes <- as.integer(arguments[-1])
n <- sizes[1]; d <- sizes[2]; k <- sizes[3]; diagonal <- sizes[4] == 1; iterations <- sizes[5]

x <- t(matrix(readBin(file.path(folder, "x"), "double", n * d), d))
start <- readBin(file.path(folder, "start"), "double", k * (1 + d + d * d))
means <- matrix(start[k + seq_len(k * d)], d)
spread <- start[-seq_len(k + k * d)]
variance <- if (diagonal) {
  variances <- matrix(spread, d)
  scale <- exp(colMeans(log(variances)))
  list(modelName = "VVI", d = d, G = k, scale = scale, shape = sweep(variances, 2, scale, "/"))
} else {
  factors <- apply(array(spread, c(d, d, k)), 3, chol)
  list(modelName = "VVV", d = d, G = k, cholsigma = array(factors, c(d, d, k)))
}
parameters <- list(pro = start[seq_len(k)], mean = means, variance = variance)

z <- (if (diagonal) estepVVI else estepVVV)(x, parameters = parameters)$z
control <- emControl(tol = 0, itmax = iterations)
seconds <- system.time(fit <- (if (diagonal) meVVI else meVVV)(x, z = z, control = control))
sigma <- fit$parameters$variance$sigma
fitted <- c(fit$parameters$pro, fit$parameters$mean, if (diagonal) apply(sigma, 3, diag) else sigma)
writeBin(as.double(fitted), file.path(folder, "fitted"))
cat(seconds[["elapsed"]], "\n")
