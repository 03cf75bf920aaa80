# Reference values for parametric laws, model choice and adjusted curves. From the repository root:
#   Rscript tests/reference/parametric.R
library(survival)
library(jsonlite)

read_data <- function(name) read.csv(file.path("lexis/datasets/data", paste0(name, ".csv")))
lung <- read_data("lung")
veteran <- read_data("veteran")
set.seed(5)

# Ties, late entry, strata, weights, an offset and clusters, all at once.
n <- 100
cohort <- data.frame(
  start = floor(runif(n, 0, 6)) / 2 * (runif(n) < 0.5), x = round(rnorm(n), 2),
  treated = rbinom(n, 1, 0.5), group = sample(c("a", "b", "c"), n, TRUE),
  stratum = sample(0:1, n, TRUE), family = sample(1:30, n, TRUE), copies = sample(1:3, n, TRUE),
  shift = round(rnorm(n, 0, 0.3), 2)
)
death <- rweibull(n, 1.3, 7 * exp(0.4 * cohort$treated - 0.4 * cohort$x))
censoring <- runif(n, 2, 14)
cohort$time <- ceiling(2 * pmin(death, censoring)) / 2
cohort$stop <- cohort$start + cohort$time
cohort$dead <- as.integer(death < censoring)
times <- c(1, 2.5, 4.2, 7)

# survreg models log time: coefficients b and scale s are the log rate ratios -b / s.
law <- function(fit) {
  b <- coef(fit)
  s <- fit$scale
  jacobian <- diag(-1 / s, length(b))
  params <- -b / s - c(log(s), 0 * b[-1])
  if (nrow(fit$var) > length(b)) {
    jacobian <- rbind(cbind(jacobian, b / s - c(1, 0 * b[-1])), c(0 * b, -1 / s))
    params <- c(params, 1 / s - 1)
  }
  list(
    params = params, se = sqrt(diag(jacobian %*% fit$var %*% t(jacobian))), llf = fit$loglik[2],
    log_scale = b[[1]], log_scale_se = sqrt(fit$var[1, 1])
  )
}
tight <- survreg.control(rel.tolerance = 1e-13)
laws <- sapply(c("exponential", "weibull"), simplify = FALSE, function(dist) list(
  lung = law(survreg(Surv(time, status) ~ factor(sex) + age, lung, dist = dist, control = tight)),
  weighted = law(survreg(Surv(time, dead) ~ group + x, cohort, copies, dist = dist, control = tight)),
  # Copied rows, since survreg's robust variance with weights is not that of the copies.
  clustered = law(survreg(
    Surv(time, dead) ~ group + x, cohort[rep(1:n, cohort$copies), ],
    dist = dist, control = tight, cluster = family
  ))
))

dropped <- function(fit) {
  table <- drop1(fit, test = "Chisq")[-1, ]
  list(term = rownames(table), df = table$Df, aic = table$AIC, statistic = table$LRT, p = table[[ncol(table)]])
}
stepped <- function(full) {
  path <- function(fit) list(term = I(sub("^[+-] ", "", fit$anova$Step[-1])), aic = I(fit$anova$AIC))
  list(
    dropped = dropped(full), backward = path(step(full, trace = 0)),
    forward = path(step(update(full, . ~ 1), formula(full), direction = "forward", trace = 0))
  )
}
choice <- list(
  cox = stepped(coxph(Surv(time, status) ~ trt * celltype + karno * age + diagtime + prior, veteran)),
  weibull = stepped(survreg(Surv(time, status) ~ trt * celltype + karno * age + diagtime + prior, veteran))
)

cox <- function(formula, ties) coxph(formula, cohort, copies, ties = ties, robust = FALSE, model = TRUE, eps = 1e-11)
averaged <- function(fit, own_entry) unlist(lapply(0:1, function(arm) {
  curves <- sapply(1:n, function(i) {
    curve <- survfit(fit, transform(cohort[i, ], treated = arm), se.fit = FALSE)
    at <- stepfun(curve$time, c(0, curve$cumhaz))
    entry <- cohort$start[i] * own_entry
    exp(at(entry) - at(entry + times))
  })
  curves %*% cohort$copies / sum(cohort$copies)
}))
dummies <- transform(cohort, b = 1 * (group == "b"), c = 1 * (group == "c"))
adjusted <- sapply(c("breslow", "efron"), simplify = FALSE, function(ties) {
  layered <- cox(Surv(start, stop, dead) ~ treated + x + group + offset(shift) + strata(stratum), ties)
  plain <- coxph(Surv(start, stop, dead) ~ treated + x + b + c, dummies, copies, ties = ties, robust = FALSE, eps = 1e-11)
  means <- lapply(dummies[c("x", "b", "c")], weighted.mean, cohort$copies)
  at <- summary(survfit(plain, data.frame(treated = 0:1, means), conf.type = "log-log"), times = times)
  list(
    from_zero = averaged(layered, FALSE), from_entry = averaged(layered, TRUE),
    means = lapply(list(estimate = at$surv, se = at$std.err, lower = at$lower, upper = at$upper), as.vector)
  )
})
on_lung <- coxph(Surv(time, status) ~ age + sex, lung, ties = "breslow", eps = 1e-11)
days <- c(5, 107, 310, 524)
adjusted$survexp <- list(times = days, estimate = unlist(lapply(1:2, function(value) {
  survexp(~1, data = transform(lung, sex = value), ratetable = on_lung, times = days)$surv
})))

write_json(
  list(cohort = as.list(cohort), times = times, laws = laws, choice = choice, adjusted = adjusted),
  "tests/reference/parametric.json", digits = NA, auto_unbox = TRUE
)
