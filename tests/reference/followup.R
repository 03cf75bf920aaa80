# Splitting and cutting as done by survival and Epi. Run from the repository root.
suppressPackageStartupMessages({
  library(survival)
  library(Epi)
  library(jsonlite)
})
load_set <- function(name) read.csv(file.path("lexis/datasets/data", paste0(name, ".csv")))
follow <- function(id, time, dead, age) {
  Lexis(entry = list(tfe = 0 * time, attained = age), exit = list(tfe = time), id = id,
        exit.status = factor(dead, 0:1, c("Well", "Dead")),
        entry.status = factor(0 * dead, 0:1, c("Well", "Dead")), notes = FALSE)
}

# The records of a few persons in full, and sums over all records for each pair of states.
digest <- function(lx, shown) {
  table <- as.data.frame(lx)
  names(table) <- sub("lex.Xst", "lex_to", sub("lex.Cst", "lex_from", names(table)))
  names(table) <- sub("lex.", "lex_", names(table), fixed = TRUE)
  times <- c(timeScales(lx), "lex_dur")
  table <- table[order(table$lex_id, table$tfe), c("lex_id", times, "lex_from", "lex_to")]
  measures <- cbind(records = 1, table[times], id_time = table$lex_id * table$lex_dur)
  list(records = table[table$lex_id %in% shown, ],
       totals = aggregate(measures, table[c("lex_from", "lex_to")], sum, na.rm = TRUE))
}

# Epi ignores a cut exactly at exit. Those at death are moved back beforehand; those at a censored
# exit are counted, and then made the exit state.
illness_death <- function(id, time, dead, age, ill_time, ill, back) {
  tied <- ill == 1 & ill_time == time
  at <- ifelse(ill == 1, ill_time - back * (tied & dead == 1), NA)
  cut <- cutLexis(follow(id, time, dead, age), cut = at, timescale = "tfe", new.state = "Ill",
                  new.scale = "tfi", split.states = TRUE, precursor.states = "Well")
  ignored <- cut$lex.id %in% id[tied & dead == 0] & cut$lex.Xst == "Well"
  cut$lex.Xst[ignored] <- "Ill"
  shown <- c(id[1:3], head(id[ill == 1], 4), head(id[tied], 4), head(id[tied & dead == 1], 2))
  c(digest(cut, shown), ignored = sum(ignored))
}

rotterdam <- load_set("rotterdam")
rotterdam <- rotterdam[order(rotterdam$pid), ]
mgus2 <- load_set("mgus2")
lung <- load_set("lung")

# A second event, made up from the id so that it comes before or after relapse, or never.
two <- with(rotterdam, follow(pid, dtime, death, age * 365.25))
two$ill <- with(rotterdam, ifelse(recur == 1 & rtime < dtime, rtime, NA))
two$other <- with(rotterdam, ifelse(pid %% 3 == 0, NA, floor(dtime * (pid %% 10) / 10) + 0.25))
both <- mcutLexis(two, timescale = "tfe", wh = c("ill", "other"), new.states = c("Ill", "Other"),
                  new.scales = c("tfi", "tfo"), precursor.states = "Well", seq.states = TRUE)

lung$id <- seq_len(nrow(lung)) - 1
pieces <- survSplit(Surv(time, status == 2) ~ id, lung, cut = c(30, 180, 365, 730))
by_age <- with(mgus2, follow(id, futime / 12, death, age))
by_age <- splitLexis(splitLexis(by_age, seq(0, 120, 10), "attained"), c(1, 5, 10), "tfe")

write_json(list(
  rotterdam = with(rotterdam, illness_death(pid, dtime, death, age * 365.25, rtime, recur, 0.5)),
  mgus2 = with(mgus2, illness_death(id, futime, death, age * 12, ptime, pstat, 0.1)),
  histories = digest(both, head(two$lex.id[!is.na(two$ill)], 6)),
  split_lexis = digest(by_age, 1:5),
  surv_split = aggregate(
    with(pieces, cbind(records = 1, events = event, time = time - tstart, ids = id)),
    pieces["tstart"], sum)
), "tests/reference/followup.json", digits = NA, dataframe = "columns", na = "null")
