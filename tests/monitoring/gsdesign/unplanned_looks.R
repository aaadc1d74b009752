# Writes unplanned_looks.csv: gsDesign 3.9.0's boundaries for 50 random schedules of looks, where 300 events were planned.
# The last look spends what remains, whether it comes early or late.
library(gsDesign)
set.seed(1)
rows <- lapply(1:50, function(schedule) {
  looks <- sample(2:6, 1)
  last <- sample(200:330, 1)
  events <- c(sort(sample(seq(60, min(last, 300) - 10, by = 5), looks - 1)), last)
  spending <- sample(c("sfLDOF", "sfLDPocock", "sfHSD"), 1)
  design <- gsDesign(
    k = looks, test.type = 1, alpha = 0.025, n.I = events, maxn.IPlan = 300, usTime = c(head(events, -1) / 300, 1),
    sfu = get(spending), sfupar = if (spending == "sfHSD") -2 else NULL, r = 80, tol = 1e-9)
  data.frame(schedule, spending, events, efficacy = round(design$upper$bound, 7))
})
write.csv(do.call(rbind, rows), "unplanned_looks.csv", row.names = FALSE, quote = FALSE)
