# Fit mgcv's bam to the rows with a count, and write the seconds and each held-out count's log score.
# Arguments: the table, the number of knots, and the file to write.
arguments <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(mgcv))
regions <- read.csv(arguments[1])
knots <- as.integer(arguments[2])
held <- regions[!is.na(regions$held), ]
formula <- cases ~ IMD_decile + elderly + s(x, y, bs = "gp", m = c(2, 30), k = knots) + offset(log(3 * pop))
seconds <- system.time(
  fit <- bam(formula, family = nb(), data = regions[!is.na(regions$cases), ], discrete = TRUE, nthreads = 2)
)[["elapsed"]]
mean <- predict(fit, held, type = "response")
score <- dnbinom(held$held, size = fit$family$getTheta(TRUE), mu = mean, log = TRUE)
write.csv(data.frame(seconds, score), arguments[3], row.names = FALSE)
