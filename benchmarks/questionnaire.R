# plain.yaml in R's survey package: Rscript questionnaire.R FOLDER
suppressMessages(library(survey))
folder <- commandArgs(TRUE)[1]
data <- read.csv(file.path(folder, "questionnaire.csv"), colClasses = "numeric")
margins <- read.csv(file.path(folder, "margins.csv"))
items <- grep("^q[0-9]+$", names(data), value = TRUE)
categories <- items[seq_along(items) %% 5 != 0]
data[categories] <- lapply(data[categories], factor, levels = 1:5)

design <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = data)
design <- as.svrepdesign(design, type = "JKn", mse = TRUE)
breakdowns <- unique(margins$variable)
totals <- lapply(breakdowns, function(v) setNames(margins[margins$variable == v, -1], c(v, "Freq")))
design <- rake(design, lapply(breakdowns, reformulate), totals, compress = FALSE,
               control = list(maxit = 100, epsilon = 1e-10))

# A domain is cut out once for all the items. One call for all of them would drop each unit that lacks any.
rows <- list()
for (by in c("all", breakdowns)) {
  for (value in if (by == "all") "" else sort(unique(data[[by]]))) {
    domain <- if (by == "all") design else design[data[[by]] == value, ]
    for (item in items) {
      fit <- svymean(reformulate(item), domain, na.rm = TRUE)
      rows[[length(rows) + 1]] <- data.frame(
        name = paste0(item, "_", by), by = as.character(value),
        level = if (item %in% categories) as.character(1:5) else "",
        estimate = unname(coef(fit)), se = unname(SE(fit)))
    }
  }
}
write.csv(do.call(rbind, rows), file.path(folder, "r.csv"), row.names = FALSE)
