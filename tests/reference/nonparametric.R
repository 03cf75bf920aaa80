# Reference values for tests/nonparametric. Run from the repository root:
#   Rscript tests/reference/nonparametric.R
library(survival)
library(jsonlite)

read_data <- function(name) read.csv(file.path("lexis/datasets/data", paste0(name, ".csv")))
set.seed(2)

# Ties, late entry, groups, strata, clusters and both kinds of weight, all at once.
n <- 120
cohort <- data.frame(
  id = 1:n, start = floor(runif(n, 0, 8)) / 2 * (runif(n) < 0.6),
  group = sample(c("a", "b", "c"), n, TRUE), stratum = sample(0:1, n, TRUE),
  family = sample(1:40, n, TRUE), copies = sample(1:3, n, TRUE), sampling = round(runif(n, 0.3, 3), 2)
)
death <- rexp(n, ifelse(cohort$group == "a", 0.25, 0.12))
censoring <- runif(n, 2, 14)
cohort$stop <- cohort$start + ceiling(2 * pmin(death, censoring)) / 2
cohort$dead <- as.integer(death < censoring)
times <- c(1, 2.5, 4.2, 7)
outcome <- Surv(start, stop, dead) ~ group

survival_values <- function(fit) {
  at <- summary(fit, times = times)
  quantiles <- lapply(quantile(fit, c(0.25, 0.5, 0.75)), function(x) as.vector(t(x)))
  list(
    at_risk = at$n.risk, events = at$n.event, estimate = at$surv, se = at$std.err,
    lower = at$lower, upper = at$upper, quantiles = quantiles
  )
}
hazard_values <- function(fit) {
  rows <- unlist(lapply(1:3, function(g) {
    sum(fit$strata[seq_len(g - 1)]) + findInterval(times, fit[g]$time)
  }))
  list(estimate = fit$cumhaz[rows], se = fit$std.chaz[rows])
}
fits <- list(
  unweighted = survfit(outcome, cohort, conf.type = "log-log"),
  log = survfit(outcome, cohort, conf.type = "log", conf.int = 0.9),
  plain = survfit(outcome, cohort, conf.type = "plain"),
  copies = survfit(outcome, cohort, weights = copies, conf.type = "log-log"),
  sampling = survfit(outcome, cohort, weights = sampling, id = id, robust = TRUE, conf.type = "log-log"),
  family = survfit(outcome, cohort, weights = sampling, cluster = family, conf.type = "log-log"),
  start = survfit(outcome, cohort, weights = copies, start.time = 0.75, conf.type = "log-log")
)
mean_values <- function(fit) {
  table <- summary(fit, rmean = 6.2)$table
  list(estimate = unname(table[, "rmean"]), se = unname(table[, "se(rmean)"]))
}

# survdiff takes neither late entry nor weights. The score test of the exact partial likelihood
# is the same test, and the robust score test is its weighted form.
copied <- cohort[rep(1:n, cohort$copies), ]
stratified <- Surv(start, stop, dead) ~ group + strata(stratum)
by_event_time <- survSplit(Surv(start, stop, dead) ~ ., copied, cut = seq(0.5, 20, 0.5))
exact <- coxph(Surv(rep(1, nrow(by_event_time)), dead) ~ group + strata(stratum, stop),
               by_event_time, ties = "exact")
clustered <- coxph(stratified, cohort, weights = sampling, cluster = family, ties = "breslow")
test_values <- function(test) list(
  statistic = test$chisq, covariance = test$var,
  observed = rowSums(as.matrix(test$obs)), expected = rowSums(as.matrix(test$exp))
)
veteran <- read_data("veteran")

# Illness and recovery, two causes of death, and late entry.
states <- c("Well", "Ill", "Dead", "Other")
histories <- do.call(rbind, lapply(1:70, function(id) {
  time <- floor(runif(1, 0, 6)) / 2 * (runif(1) < 0.4)
  end <- time + ceiling(runif(1, 6, 24)) / 2
  state <- if (time > 0 && runif(1) < 0.3) "Ill" else "Well"
  spells <- NULL
  while (time < end && state %in% states[1:2]) {
    stop <- time + ceiling(2 * rexp(1, 0.35)) / 2
    to <- if (stop > end) state else sample(setdiff(states, state), 1, prob = c(6, 2, 1))
    spells <- rbind(spells, data.frame(id, start = time, stop = min(stop, end), from = state, to))
    time <- stop
    state <- to
  }
  cbind(spells, sex = id %% 2, sampling = round(runif(1, 0.3, 3), 2))
}))
as_multistate <- function(data, states) {
  data$event <- factor(ifelse(data$from == data$to, "none", data$to), c("none", states))
  data$from <- factor(data$from, states)
  data
}
state_values <- function(fit, times, states) {
  at <- summary(fit, times = times)
  columns <- match(states, fit$states)
  values <- list(at_risk = at$n.risk, estimate = at$pstate, se = at$std.err,
                 lower = at$lower, upper = at$upper)
  lapply(values, function(x) as.vector(t(x[, columns])))
}
recovery <- as_multistate(histories, states)
moves <- Surv(start, stop, event) ~ sex

mgus <- read_data("mgus2")
causes <- c("MGUS", "Cancer", "Dead")
mgus$event <- factor(ifelse(mgus$pstat == 1, 1, 2 * mgus$death), 0:2, c("none", causes[-1]))
mgus$from <- factor("MGUS", causes)

rotterdam <- read_data("rotterdam")
course <- c("Well", "Relapse", "Dead")
relapsed <- rotterdam$recur == 1 & rotterdam$rtime < rotterdam$dtime
spells <- with(rotterdam, rbind(
  data.frame(pid, start = 0, stop = ifelse(relapsed, rtime, dtime), from = "Well",
             to = ifelse(relapsed, "Relapse", ifelse(death == 1, "Dead", "Well"))),
  data.frame(pid, start = rtime, stop = dtime, from = "Relapse",
             to = ifelse(death == 1, "Dead", "Relapse"))[relapsed, ]
))

write_json(list(
  cohort = cohort, histories = histories, times = times,
  kaplan_meier = lapply(fits, survival_values),
  nelson_aalen = lapply(fits[c("unweighted", "copies", "sampling", "family")], hazard_values),
  restricted_mean = lapply(fits[c("unweighted", "copies")], mean_values),
  logrank = list(
    veteran = test_values(survdiff(Surv(time, status) ~ celltype, veteran)),
    veteran_strata = test_values(survdiff(Surv(time, status) ~ celltype + strata(trt, prior), veteran)),
    copies = exact$score, family = as.vector(clustered$rscore)
  ),
  aalen_johansen = list(
    unweighted = state_values(
      survfit(moves, recovery, id = id, istate = from, conf.type = "log-log"), times, states),
    sampling = state_values(
      survfit(moves, recovery, id = id, istate = from, weights = sampling, conf.type = "log-log"),
      times, states),
    from_ill = state_values(
      survfit(moves, recovery, id = id, istate = from, start.time = 2.2, p0 = c(0, 1, 0, 0),
              conf.type = "log-log"), times[-1], states),
    mgus2 = state_values(
      survfit(Surv(ptime, event) ~ sex, mgus, id = id, istate = from, conf.type = "log-log"),
      c(12, 120, 300), causes),
    rotterdam = state_values(
      survfit(Surv(start, stop, event) ~ 1, as_multistate(spells, course), id = pid, istate = from,
              conf.type = "log-log"), c(365, 1826, 3652, 6000), course)
  )
), "tests/reference/nonparametric.json", digits = I(15), dataframe = "columns", auto_unbox = TRUE, na = "null")
