# Reference values for the lung data. Run from the repository root: Rscript tests/reference/lung.R
suppressMessages({library(survival); library(Epi); library(jsonlite)})
lung <- read.csv("lexis/datasets/data/lung.csv")
pieces <- survSplit(Surv(time, status == 2) ~ age + sex, lung, cut = sort(unique(lung$time)),
                    start = "tfe", event = "dead")
pieces$y <- pieces$time - pieces$tfe
knots <- c(0, 25, 100, 500, 1000)
days <- c(100, 360, 500, 1000)

# glm takes its covariance from the weights of the step before its last, which shows in the sixth
# digit of the limits. The published figures are from its default run; a restart from the
# converged coefficients gives the covariance at the maximum.
spline <- function(restart) {
  fit <- glm(cbind(dead, y) ~ Ns(tfe, knots = knots) + age + factor(sex), poisreg, pieces)
  if (restart) for (again in 1:2) {
    fit <- glm(dead ~ Ns(tfe, knots = knots) + age + factor(sex), poisson, pieces,
               offset = log(y), start = coef(fit))
  }
  design <- cbind(1, Ns(seq(5, 995, 10), knots = knots), 60, 0)
  rate <- 10 * exp(drop(design %*% coef(fit)))
  gradient <- apply(design * rate, 2, cumsum)[days / 10, ]
  earlier <- qr.coef(qr(model.matrix(fit)), log(fit$weights / pieces$y))
  list(last_but_one = unname(c(cbind(1, Ns(knots, knots = knots)) %*% earlier[1:5], earlier[6:7])),
       ratios = unname(ci.exp(fit, subset = c("age", "sex"))),
       hazard = cumsum(rate)[days / 10],
       se = sqrt(rowSums((gradient %*% vcov(fit)) * gradient)),
       llf = as.numeric(logLik(fit)), aic = AIC(fit))
}

cox <- function(ties) {
  fit <- coxph(Surv(time, status) ~ age + factor(sex), lung, ties = ties,
               control = coxph.control(eps = 1e-13, toler.chol = 1e-14))
  curve <- survfit(fit, data.frame(age = 60, sex = 1), conf.type = "log-log")
  at <- summary(curve, times = days)
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), llf = fit$loglik[2],
       survival = cbind(at$surv, at$std.err, at$lower, at$upper),
       mean = unname(summary(curve, rmean = 700)$table["rmean"]))
}

write_json(list(spline_default = spline(FALSE), spline = spline(TRUE),
                breslow = cox("breslow"), efron = cox("efron")),
           "tests/reference/lung.json", digits = NA, auto_unbox = TRUE)
