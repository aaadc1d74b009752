# Ten robust Cox models, each of one arm and its concurrent controls. Prints the seconds, the estimates and their errors.
library(survival)
trial <- read.csv(commandArgs(trailingOnly = TRUE)[1])
arms <- paste0("V", 1:10)

fit_all <- function() {
  sapply(arms, function(name) {
    own <- trial$arm == name
    rows <- trial[own | (trial$arm == "placebo" & trial$window %in% trial$window[own]), ]
    rows$active <- rows$arm == name
    fit <- coxph(Surv(time, event) ~ active + strata(stratum), rows, robust = TRUE, timefix = FALSE)
    c(coef(fit), sqrt(vcov(fit)))
  })
}

seconds <- replicate(7, system.time(fit_all())[["elapsed"]])
cat(sprintf("%.12g", c(median(seconds), t(fit_all()))))
