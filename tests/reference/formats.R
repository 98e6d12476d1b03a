# Tables as R and haven write them, in formats/. formats.json has the model of each in R.
source("common.R")
library(haven)
dir.create("formats", showWarnings = FALSE)
at <- function(name) file.path("formats", name)

auto <- bundled("auto")
saveRDS(auto, at("auto.rds"))
save(auto, file = at("auto.RData"), compress = "xz")
write_sas(auto[c("city_distance", "engine_size", "fuel")], at("auto.sas7bdat"))

kinds <- data.frame(
  y = c(1.234, 3, 2, NA, 4.5, 7), count = c(3L, NA, 1L, 4L, 1L, 5L),
  flag = c(TRUE, FALSE, NA, TRUE, TRUE, FALSE), text = c("01", "K\u00f6ln", NA, "NA", "01", "x"),
  size = factor(c("lo", "hi", "mid", NA, "lo", "hi"), c("lo", "mid", "hi", "unused")),
  rank = factor(c("b", "a", "b", "c", "c", "a"), c("c", "b", "a"), ordered = TRUE),
  day = as.Date("2020-02-28") + c(0, 1, 2, NA, 400, -30000),
  moment = as.POSIXct("2020-03-01 01:00:00", tz = "Europe/Berlin") + 3600 * 0:5,
  wait = as.difftime(c(6, 12, 36, NA, 0, 3), units = "hours"),
  coded = labelled(c(2, 1, 2, 1, NA, 2), c(yes = 1, no = 2)), row.names = letters[1:6]
)
kinds$nested <- as.list(1:6)
saveRDS(kinds, at("kinds.rds"))
saveRDS(kinds, at("kinds_ascii.rds"), ascii = TRUE, version = 2, compress = FALSE)
other <- data.frame(x = 1:3)
helper <- function(x) x + 1
save(helper, other, kinds, file = at("several.RData"))
saveRDS(matrix(1:4, 2), at("matrix.rds"))

# R saves the result of as.character() as the numbers, for as long as nothing has looked at it.
doubles <- c(1e5, 100000.5, 1 / 3, NA, NaN, -Inf)
deferred <- list(whole = as.character(c(1L, NA, 100000L, 4:6)), real = as.character(doubles))
old <- options(scipen = 999)
deferred$fixed <- as.character(doubles)
options(old)
saveRDS(structure(deferred, class = "data.frame", row.names = c(NA, -6L)), at("deferred.rds"))
saveRDS(data.frame(
  answer = labelled_spss(c(1, 2, 99, 1), c(no = 1, yes = 2, refused = 99), na_values = 99),
  income = labelled_spss(c(1.5, -9, 2, -1), c(refused = -9), na_range = c(-9, -1)),
  group = C(factor(c("a", "b", "c", "a")), contr.sum)
), at("attributes.rds"))

times <- data.frame(day = kinds$day, moment = as.POSIXct("2020-03-01", tz = "UTC") + 3600 * 0:5,
                    clock = hms::hms(3600 * c(6, 12, 36, NA, 0, 3)))
write_sas(times, at("times.sas7bdat"))
write_xpt(times, at("times.xpt"))
write_sav(cbind(times, kinds["size"],
  income = labelled_spss(c(1.5, 99, 2.5, 3, 99, 4), c(Refused = 99), na_values = 99),
  region = labelled(c("n", "s", "n", "s", "s", "n"), c(North = "n", South = "s")),
  partly = labelled(c(1, 2, 3, 4, 5, 3), c(Never = 1, Always = 5))), at("times.sav"), compress = "zsav")

store(list(auto = coef(lm(log(city_distance) ~ log(engine_size) + fuel, auto))), "formats")
