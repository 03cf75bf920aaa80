# Reference values for tests/rates. Run from the repository root: Rscript tests/reference/rates.R
suppressPackageStartupMessages({
  library(survival)
  library(Epi)
  library(popEpi)
  library(jsonlite)
})

mgus <- read.csv("lexis/datasets/data/mgus2.csv")
us <- read.csv("lexis/datasets/data/us_mortality.csv")
# Fractions of a year keep life lines off the corners of the grid, and off each other.
mgus$age0 <- mgus$age + (mgus$id %% 7) / 7 + 0.001
mgus$per0 <- mgus$dxyr + (mgus$id %% 11) / 11 + 0.002
mgus$years <- mgus$futime / 12

ages <- seq(20, 110, 10)
periods <- seq(1960, 2010, 10)
table <- pyears(
  Surv(years, death) ~ sex + tcut(age0, ages, labels = head(ages, -1)) +
    tcut(per0, periods, labels = head(periods, -1)),
  data = mgus, scale = 1, data.frame = TRUE
)$data
names(table)[2:3] <- c("age", "per")
table$age <- as.numeric(as.character(table$age))
table$per <- as.numeric(as.character(table$per))
limits <- mapply(function(d, y) poisson.test(d, y)$conf.int, table$event, table$pyears)
table <- data.frame(table[c("sex", "age", "per")], events = table$event,
                    person_time = table$pyears, lower = limits[1, ], upper = limits[2, ])

# Expected deaths twice: by pyears with a rate table, and by an explicit split in Epi.
rates <- tapply(us$rate, list(age = us$age, sex = us$sex, year = us$year), sum)
attr(rates, "type") <- c(2, 1, 2)
attr(rates, "cutpoints") <- list(sort(unique(us$age)), NULL, sort(unique(us$year)))
class(rates) <- "ratetable"
bands <- c(0, 1, 5, 10, 50)
expected <- pyears(
  Surv(years, death) ~ sex + tcut(0 * years, bands, labels = head(bands, -1)),
  rmap = list(age = age0, sex = sex, year = per0), ratetable = rates,
  data = mgus, scale = 1, data.frame = TRUE
)$data
expected <- data.frame(sex = expected$sex, tfe = as.numeric(as.character(expected[[2]])),
                       observed = expected$event, expected = expected$expected)

lx <- Lexis(entry = list(A = age0, P = per0, tfe = 0), duration = years, exit.status = death,
            data = mgus, notes = FALSE)
pieces <- splitLexis(splitLexis(lx, 0:110, "A"), 1940:2015, "P")
pieces$age <- timeBand(pieces, "A", "left")
pieces$year <- timeBand(pieces, "P", "left")
pieces <- merge(as.data.frame(pieces), us)
pieces$expected <- pieces$rate * pieces$lex.dur
by_sex <- aggregate(cbind(observed = lex.Xst, expected) ~ sex, pieces, sum)
limits <- mapply(function(d, e) poisson.test(d, e)$conf.int, by_sex$observed, by_sex$expected)
by_sex$lower <- limits[1, ]
by_sex$upper <- limits[2, ]
model <- glm(lex.Xst ~ sex + mspike + offset(log(expected)), poisson, pieces,
             control = list(epsilon = 1e-13))

pieces$A10 <- 10 * floor(pieces$age / 10)
pieces$P10 <- 10 * floor(pieces$year / 10)
pieces$C10 <- 10 * floor((pieces$per0 - pieces$age0) / 10)
triangles <- aggregate(cbind(events = lex.Xst, person_time = lex.dur) ~ A10 + P10 + C10, pieces, sum)
names(triangles)[1:3] <- c("age", "per", "cohort")

older <- aggregate(cbind(events, person_time) ~ sex + age, subset(table, age >= 50 & age < 90), sum)
older$age <- factor(older$age)
direct <- rate(older, obs = "events", pyrs = "person_time", print = "sex", adjust = "age",
               weights = c(9, 7, 3, 1))

write_json(
  list(pyears = table, pyears_expected = expected, epi_smr = by_sex, triangles = triangles,
       smr_model = list(params = unname(coef(model)), bse = unname(sqrt(diag(vcov(model))))),
       direct = data.frame(sex = direct$sex, estimate = direct$rate.adj, se = direct$SE.rate.adj)),
  "tests/reference/rates.json", digits = I(17), dataframe = "columns"
)
