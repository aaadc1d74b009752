# The Bayesian trial, with fixed and with adaptive allocation. Prints the CPU seconds a replicate and the power of each.
suppressMessages(library(adaptr))
replicates <- as.integer(commandArgs(trailingOnly = TRUE)[1])

for (allocation in list(list(fixed_probs = c(0.5, 0.5)), list(min_probs = c(0.1, 0.1), soften_power = 0.5))) {
  trial <- do.call(setup_trial_binom, c(allocation, list(arms = c("control", "A"), true_ys = c(0.25, 0.2),
    control = "control", data_looks = seq(300, 2000, 100), superiority = 0.99, inferiority = 0,
    futility_prob = 0.9, futility_diff = 0.02, futility_only_first = TRUE)))
  seconds <- system.time(runs <- run_trials(trial, replicates, cores = 1, base_seed = 1))
  winners <- extract_results(runs, cores = 1)$superior_arm
  cat(sum(seconds[c("user.self", "sys.self")]) / replicates, mean(winners %in% "A"), "")
}
