# Log-rank looks with two arms, and with two arms and a control. Prints the CPU seconds a replicate and the power of each.
suppressMessages(library(lrstat))
replicates <- as.integer(commandArgs(trailingOnly = TRUE)[1])
rate <- 0.057762265

two_arms <- function() {
  lrsim(kMax = 3, criticalValues = c(3.7103, 2.5114, 1.9930), accrualIntensity = 1000 / 12, n = 1000,
    lambda1 = 0.7 * rate, lambda2 = rate, gamma1 = 0.001, gamma2 = 0.001, plannedEvents = c(120, 240, 360),
    maxNumberOfIterations = replicates, seed = 1, nthreads = 1)$overview$overallReject
}
three_arms <- function() {
  found <- lrsim_mams(M = 2, kMax = 3, criticalValues = matrix(c(3.880, 2.747, 2.275), 3, 2),
    accrualIntensity = 699 / 30, n = 699, lambdas = list(0.6 * rate, 0.6 * rate, rate), plannedEvents = c(36, 72, 108),
    maxNumberOfIterations = replicates, seed = 1, nthreads = 1)
  tail(found$overview$overallReject, 1)
}

for (run in c(two_arms, three_arms)) {
  seconds <- replicate(3, sum(system.time(rejected <<- run())[c("user.self", "sys.self")]))
  cat(median(seconds) / replicates, rejected, "")
}
