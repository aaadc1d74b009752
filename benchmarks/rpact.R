# The two-arm design, with one look and with three. Prints the seconds a replicate and the power of each.
suppressMessages(library(rpact))
replicates <- as.integer(commandArgs(trailingOnly = TRUE)[1])

for (events in list(360, c(120, 240, 360))) {
  design <- getDesignGroupSequential(kMax = length(events), typeOfDesign = if (length(events) > 1) "asOF" else "OF")
  run <- function() {
    getSimulationSurvival(design, lambda2 = 0.057762265, hazardRatio = 0.7, directionUpper = FALSE,
      dropoutRate1 = 1 - exp(-0.012), dropoutRate2 = 1 - exp(-0.012), dropoutTime = 12, accrualTime = c(0, 12),
      maxNumberOfSubjects = 1000, plannedEvents = events, maxNumberOfIterations = replicates, seed = 1)
  }
  seconds <- replicate(3, system.time(result <<- run())[["elapsed"]])
  cat(median(seconds) / replicates, result$overallReject, "")
}
