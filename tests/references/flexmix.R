# Writes flexmix.csv, with flexmix 2.3-18. Run it from the repository's root.
suppressMessages(library(flexmix))
data <- read.csv("tests/references/regressions.csv")
responses <- c(gaussian = "measured", poisson = "count", binomial = "cbind(won, lost)")
found <- NULL
set.seed(1)
for (family in names(responses)) for (gated in c(FALSE, TRUE)) {
  fit <- stepFlexmix(as.formula(paste(responses[[family]], "~ x1 + x2")), data = data, k = 2, nrep = 5,
                     model = FLXMRglm(family = family), verbose = FALSE,
                     concomitant = if (gated) FLXPmultinom(~z) else FLXPconstant(),
                     control = list(tolerance = 1e-12, iter.max = 5000))
  refitted <- refit(fit)
  tables <- refitted@components[[1]]
  ranks <- rank(sapply(tables, function(table) table["x1", 1]))
  add <- function(parameter, component, table, sign = 1) {
    found <<- rbind(found, data.frame(
      family, gated, log_likelihood = as.numeric(logLik(fit)), parameter, component,
      term = sub("(Intercept)", "intercept", rownames(table), fixed = TRUE),
      estimate = sign * table[, 1], std_error = table[, 2]))
  }
  # Components are numbered by their slope on x1.
  for (k in 1:2) add("coefficient", ranks[k] - 1, tables[[k]])
  if (gated) add("gate", 1, refitted@concomitant[[1]], if (ranks[1] == 1) 1 else -1)
}
write.csv(found, "tests/references/flexmix.csv", row.names = FALSE)
