# Joint models of transitions by glm, and occupancy from Cox models by survfit.
# Run from the repository root.
suppressPackageStartupMessages({
  library(survival)
  library(splines)
  library(jsonlite)
})
load_set <- function(name) read.csv(file.path("lexis/datasets/data", paste0(name, ".csv")))

# A record for each stay. An illness on the day of death comes half a unit earlier.
stays <- function(time, dead, ill_time, ill, age) {
  at <- ifelse(ill == 1, ill_time - 0.5 * (ill_time == time & dead == 1), NA)
  id <- seq_along(time)
  well <- data.frame(id, age, tfe = 0, stop = ifelse(ill == 1, at, time), at = NA, from = "Well",
                     to = ifelse(ill == 1, "Ill", ifelse(dead == 1, "Dead", "Well")))
  after <- data.frame(id, age, tfe = at, stop = time, at, from = "Ill",
                      to = ifelse(dead == 1, "Dead", "Ill"))
  rbind(well, after[ill == 1 & at < time, ])
}

natural <- function(x, knots) ns(x, knots = knots[2:3], Boundary.knots = knots[c(1, 4)])
derive <- function(d) {
  transform(d, ill = as.numeric(from == "Ill"), since = ifelse(from == "Ill", tfe - at, 0),
            wait = ifelse(from == "Ill", at, 0))
}

analyse <- function(records, year) {
  pieces <- records
  pieces$moved <- as.numeric(pieces$from != pieces$to)
  pieces <- survSplit(Surv(tfe, stop, moved) ~ ., pieces, cut = year * 1:40)
  pieces <- derive(transform(pieces, y = stop - tfe, died = moved * (to == "Dead")))
  k <- year * c(0, 2, 5, 10)
  fit <- function(formula, data) {
    environment(formula) <- environment()
    glm(formula, poisson, data, offset = log(y), control = glm.control(1e-13, 100))
  }
  grid <- expand.grid(tfe = year * c(3, 6, 12), at = year * c(NA, 0.5, 2.5), age = c(50, 70))
  grid <- derive(transform(grid, from = ifelse(is.na(at), "Well", "Ill"), y = 1))
  rates <- function(model, new) {
    found <- suppressWarnings(predict(model, new, se.fit = TRUE))
    list(log_rate = unname(found$fit), se = unname(found$se.fit))
  }

  # The linear part of g is aliased in `full`, and so is left out, which changes no prediction.
  bend <- function(x) sapply(2:3, function(j) pmax(x - k[j], 0)) / year
  markov <- died ~ natural(tfe, k) + ill + age
  models <- list(
    markov = markov,
    duration = update(markov, ~ . + natural(since, k)),
    wait = update(markov, ~ . + wait + bend(wait)),
    both = update(markov, ~ . + natural(since, k) + wait + bend(wait)),
    separate = update(markov, ~ . + ill:natural(tfe, k)),
    full = update(markov, ~ . + ill:natural(tfe, k) + natural(since, k) + bend(wait))
  )
  deaths <- lapply(models, function(formula) {
    model <- fit(formula, pieces)
    c(rates(model, grid), deviance = deviance(model), rank = model$rank)
  })

  well <- pieces[pieces$from == "Well", ]
  stacked <- rbind(transform(well, aim = "Ill"), transform(well, aim = "Dead"))
  stacked$event <- stacked$moved * (stacked$to == stacked$aim)
  causes <- expand.grid(tfe = year * c(1, 6), aim = c("Ill", "Dead"), age = c(50, 70), y = 1)
  shared <- fit(event ~ natural(tfe, k) + aim * age, stacked)

  records$event <- factor(ifelse(records$from == records$to, "censor", records$to),
                          c("censor", "Ill", "Dead"))
  records$from <- factor(records$from, c("Well", "Ill"))
  cox <- coxph(Surv(tfe, stop, event) ~ age, records, id = id, istate = from, ties = "breslow")
  curve <- survfit(cox, data.frame(age = 60), stype = 1, p0 = c(1, 0, 0))
  times <- year * c(1, 5, 10)
  list(
    grid = grid[c("tfe", "at", "age", "from")], deaths = deaths,
    causes = causes[c("tfe", "aim", "age")], shared = rates(shared, causes),
    cox = list(times = times, occupancy = curve$pstate[findInterval(times, curve$time), 1, ])
  )
}

r <- load_set("rotterdam")
m <- load_set("mgus2")
write_json(
  list(rotterdam = analyse(with(r, stays(dtime, death, rtime, recur, age)), 365),
       mgus2 = analyse(with(m, stays(futime, death, ptime, pstat, age)), 12)),
  "tests/reference/multistate.json", digits = NA, auto_unbox = TRUE, dataframe = "columns", na = "null"
)
