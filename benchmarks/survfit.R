# The ten adjusted relative risks at two times and their covariance, by survfit and its residuals.
# Prints the median seconds, then the estimates and standard errors by time and arm.
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
times <- c(3, 6)

one_arm <- function(a) {
  concurrent <- d$window %in% d$window[d$arm == a]
  shares <- prop.table(table(d$stratum[concurrent]))
  side <- function(b) {
    rows <- which(concurrent & d$arm == b)
    part <<- d[rows, ]  # residuals() looks the data up again, by name
    fit <- survfit(Surv(time, event) ~ stratum, part, timefix = FALSE, se.fit = FALSE)
    risks <- matrix(1 - summary(fit, times = times, extend = TRUE)$surv, ncol = 2, byrow = TRUE,
                    dimnames = list(names(shares), NULL))
    risk <- colSums(risks * as.vector(shares))
    influence <- matrix(0, nrow(d), 2)
    influence[concurrent, ] <- sweep(risks[d$stratum[concurrent], ], 2, risk) / sum(concurrent)
    influence[rows, ] <- influence[rows, ] - residuals(fit, times = times) * as.vector(shares[part$stratum])
    list(risk = risk, relative = sweep(influence, 2, risk, "/"))
  }
  active <- side(a)
  control <- side("placebo")
  ratio <- active$risk / control$risk
  list(value = ratio, influence = sweep(active$relative - control$relative, 2, ratio, "*"))
}

analyze <- function() {
  arms <- lapply(paste0("V", 1:10), one_arm)
  covariance <- crossprod(do.call(cbind, lapply(arms, `[[`, "influence")))
  c(t(sapply(arms, `[[`, "value")), t(matrix(sqrt(diag(covariance)), 2)))
}

figures <- analyze()
cat(format(c(median(replicate(5, system.time(analyze())[["elapsed"]])), figures), digits = 15), "\n")
