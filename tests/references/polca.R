# Writes polca.csv, with poLCA 1.6.0.1. Run it from the repository's root.
suppressMessages(library(poLCA))
data <- read.csv("notebooks/survey.csv", na.strings = "", stringsAsFactors = TRUE)
items <- "cbind(exercise, vegetables, smoking, drinking, fast_food, checkups, sleep)"
found <- NULL
set.seed(1)
for (gated in c(FALSE, TRUE)) {
  model <- as.formula(paste(items, if (gated) "~ age + area" else "~ 1"))
  run <- function(...) poLCA(model, data, 3, maxiter = 1e5, tol = 1e-12, na.rm = FALSE, verbose = FALSE, ...)
  fit <- run(nrep = 10)
  # Classes are numbered by their chance of smoking.
  fit <- run(probs.start = lapply(fit$probs, function(p) p[order(fit$probs$smoking[, 2]), ]))
  add <- function(parameter, component, term, estimate, std_error) {
    found <<- rbind(found, data.frame(gated, log_likelihood = fit$llik, parameter, component, term,
                                      estimate = as.vector(estimate), std_error = as.vector(std_error)))
  }
  for (item in names(fit$probs)) {
    terms <- rep(paste0(item, "=", levels(data[[item]])), each = 3)
    add("probability", 0:2, terms, fit$probs[[item]], fit$probs.se[[item]])
  }
  if (gated) add("gate", rep(1:2, each = 3), c("intercept", "age", "area=urban"), fit$coeff, fit$coeff.se)
  else add("weight", 0:2, "", fit$P, fit$P.se)
}
write.csv(found, "tests/references/polca.csv", row.names = FALSE)
