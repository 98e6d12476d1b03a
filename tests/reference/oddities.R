# Files from R whose columns have classes, and whose workspaces hold other things, in formats/.
# It needs haven, bit64, data.table, lubridate, units and zoo.
library(haven)
at <- function(name) file.path("formats", name)

known <- data.frame(
  y = c(3, 1, 4, 1), falling = 2020:2017, far = 3000000003:3000000000,
  sorted = sort(c(2.5, 1, 9, 4)), spelt = as.character(4:1), kept = I(c(1.5, 2, NA, 4)),
  long = bit64::as.integer64(c("9007199254740993", "9007199254740992", "-5", "0")),
  weeks = as.difftime(c(1, 2, NA, 0.5), units = "weeks"), clock = hms::hms(c(0, 60, NA, 90000)),
  day = data.table::as.IDate("2020-02-28") + 0:3, time = data.table::as.ITime("06:00") + 0:3,
  metres = units::set_units(c(1, 2, 3, 5), m), month = zoo::as.yearmon(2020 + 0:3 / 4),
  gap = addNA(factor(c("a", NA, "a", "b"))),
  old = structure(c(2, 1, 2, 1), labels = c(yes = 1, no = 2), class = "labelled"),
  latin = iconv(c("K\u00f6ln", "a b", "", "why?\\\n"), "UTF-8", "latin1")
)
known$scaled <- scale(c(0, 0, 0, 4))
known$series <- ts(c(5, 6, 7, 9))
saveRDS(known, at("known.rds"))

unknown <- data.frame(y = c(3, 1, 4, 1), x = c(1, 2, 4, 8))
unknown$period <- lubridate::period(hour = 1:4, second = c(5, 6, 7, 8))
unknown$interval <- lubridate::interval(as.Date("2020-01-01") + 0:3, as.Date("2021-01-01"))
unknown$cents <- structure(c(100, 250, 300, 999), class = "money")
unknown$fields <- as.POSIXlt(as.Date("2020-01-01") + 0:3)
unknown$inner <- data.frame(a = 1:4, b = 1:4, c = 1:4, d = 1:4)
unknown$pair <- cbind(1:4, 4:1)
unknown$items <- list(1, "a", NULL, sum)
unknown$bytes <- as.raw(1:4)
unknown$root <- sqrt(as.complex(-1:2))
saveRDS(unknown, at("unknown.rds"))

shared <- data.frame(
  town = labelled(c(1, 2, 3, 1), c(Newport = 1, Ashby = 2, Newport = 3)),
  land = addNA(factor(c("NA", NA, "US", "NA")))
)
saveRDS(shared, at("shared.rds"))
write_dta(shared["town"], at("shared.dta"))
write_sav(shared["town"], at("shared.sav"))

# The table comes last, so that its symbols refer back past every kind of object.
Account <- setClass("Account", representation(owner = "character", sums = "numeric"))
space <- list2env(list(
  bytes = as.raw(0:255), root = 2i, base = .BaseNamespaceEnv, package = as.environment("package:stats"),
  builtin = sum, special = `if`, borrowed = stats::sd, call = quote(f(x, , y = 2)),
  compiled = compiler::cmpfun(function(x, ...) { for (i in x) if (i) g(y ~ i, function(a = 1) a); x }),
  lazy = (function(a, b, ...) environment())(1 + 2, , 3), account = Account(owner = "a", sums = 1),
  fit = lm(y ~ falling, known[1:2]), pointer = data.table::data.table(a = 1)[, list(list(a))][[1]],
  address = new("externalptr"), weak = rlang::new_weakref(globalenv()), huge = 1:2e9,
  huge_text = as.character(1:2e9), deep = str2lang(paste(rep("x", 1500), collapse = "+")),
  foreign = "caf\xe9", loop = local({ self <- environment(); self })
))
for (i in 1:1500) assign(paste0("n", i), i, space)
space$table <- known[c("y", "falling", "spelt", "gap", "latin")]
listed <- c(setdiff(ls(space), "table"), "table")
suppressWarnings({
  save(list = listed, envir = space, file = at("workspace.RData"), compress = "xz")
  save(list = listed, envir = space, file = at("workspace_ascii.RData"), ascii = TRUE, compress = "xz")
  small <- setdiff(listed, c("huge", "huge_text"))  # which version 2 would write out
  save(list = small, envir = space, file = at("workspace_2.RData"), version = 2, compress = "xz")
})
writeBin(serialize(space$table, NULL, xdr = FALSE), at("native.rds"))
writeBin(serialize(space$table, NULL, ascii = NA), at("hexadecimal.rds"))
saveRDS(data.frame(g = c("caf\xe9", "b")), at("unmarked.rds"), version = 2)
saveRDS(structure(rep(list(1:2e9), 500), names = paste0("x", 1:500), class = "data.frame",
                  row.names = c(NA, -2000000000L)), at("endless.rds"))
