# The workload in R, with VIM and survey: Rscript peer.R FOLDER
# Standard errors here treat imputed values as reported.
suppressMessages({library(data.table); library(survey)})
args <- commandArgs(TRUE)
folder <- args[1]
lap <- local({last <- proc.time()[[3]]; function(step) {
  now <- proc.time()[[3]]; cat(sprintf("%-10s %.2f s\n", step, now - last)); last <<- now
}})

sample <- as.data.frame(fread(file.path(folder, "sample.csv")))
margins <- as.data.frame(fread(file.path(folder, "margins.csv")))
responded <- sample$responded == 1
respondents <- sample[responded, ]
lap("read")

items <- c("income", "hours", "rent", "tenure", "insured")
respondents <- VIM::hotdeck(respondents, variable = items, domain_var = c("age", "sex", "race"))
lap("impute")

design <- svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = sample)
design <- as.svrepdesign(design, type = "JKn", mse = TRUE)
all <- cbind(sample$weight, weights(design, "analysis"))
class <- as.integer(interaction(sample$age, sample$sex))
factors <- rowsum(all, class) / rowsum(all * responded, class)
all <- all[responded, ] * factors[class[responded], ]
design <- svrepdesign(data = respondents, weights = all[, 1], repweights = all[, -1], type = "JKn",
                      scale = design$scale, rscales = design$rscales, mse = TRUE)
lap("replicate")

names <- unique(margins$variable)
totals <- lapply(names, function(v) setNames(margins[margins$variable == v, -1], c(v, "Freq")))
design <- rake(design, lapply(names, reformulate), totals, compress = FALSE,
               control = list(maxit = 100, epsilon = 1e-8))
lap("rake")

rows <- lapply(setdiff(items, "tenure"), function(v) {
  fit <- svyby(reformulate(v), ~region, design, svymean, na.rm = TRUE)
  data.frame(variable = v, region = fit$region, estimate = unname(coef(fit)), se = SE(fit))
})
fwrite(do.call(rbind, rows), file.path(folder, "peer_r.csv"))
lap("estimate")
