# The R peers' jobs: Rscript work.R PACKAGE[_JOB] FILE REPEATS. It prints JSON as work.py does.
words <- commandArgs(trailingOnly = TRUE)
suppressMessages({ library(survival); library(sub("_.*", "", words[1]), character.only = TRUE) })
rows <- read.csv(words[2], stringsAsFactors = TRUE)
if ("lower" %in% names(rows)) {
  lower <- ifelse(rows$lower == 0, NA, rows$lower)
  upper <- ifelse(is.finite(rows$upper), rows$upper, NA)
  response <- Surv(lower, upper, type = "interval2")
  model <- reformulate(setdiff(names(rows), c("lower", "upper")), "response")
}

jobs <- list(
  survival = function() coef(survreg(model, rows))[-1],
  survival_cox = function() coef(coxph(Surv(time, event) ~ ., rows)),
  survival_frailty = function() {
    coef(coxph(Surv(time, event) ~ x0 + x1 + frailty(group, distribution = "gaussian"), rows))
  },
  mgcv_smooths = function() {
    coef(gam(time ~ s(x0) + s(x1) + s(x2) + x3, family = cox.ph(), data = rows, weights = event))["x3"]
  },
  smoothSurv = function() smoothSurvReg(model, data = rows, info = FALSE)$regres$Value[2],
  icenReg = function() ic_np(cbind(rows$lower, rows$upper))$llk,
  gte = function() {
    fit <- gte(Surv(lower, upper, type = "interval2") ~ z2, data = data.frame(lower, upper, z2 = rows$z2),
               z = seq(6.5, 9.5, length.out = 20), h = 0.35)
    c(rbind(1, fit$surv)[findInterval(c(20, 40, 60), fit$time) + 1, ])
  }
)
times <- c()
for (i in 0:as.integer(words[3])) {
  times <- c(times, system.time(capture.output(answer <- suppressWarnings(jobs[[words[1]]]())))[["elapsed"]])
}
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE) else "0"
cat(sprintf('\n{"times": [%s], "peak": %.0f, "answer": [%s]}\n', toString(times),
            1024 * as.numeric(gsub("[^0-9]", "", status)), toString(sprintf("%.15g", answer))))
