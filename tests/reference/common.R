# Helpers for the scripts in this folder. Each script NAME.R writes NAME.json beside itself:
#
#     cd tests/reference && LANG=C.UTF-8 Rscript NAME.R

library(jsonlite)
options(width = 200, useFancyQuotes = FALSE)
invisible(icuSetCollate(locale = "en_US"))

bundled <- function(name) read.csv(file.path("..", "..", "datasets", paste0(name, ".csv")))

# A case's table: a bundled one, or NAME.csv in this folder.
table_called <- function(name) {
  if (file.exists(paste0(name, ".csv"))) read.csv(paste0(name, ".csv")) else bundled(name)
}

# Converge far tighter than R's default, so that its final weights are those of the maximum.
tight <- glm.control(epsilon = 1e-15, maxit = 200)

store <- function(values, name) {
  lines <- vapply(names(values), function(key) {
    paste0(toJSON(key, auto_unbox = TRUE), ": ",
           toJSON(values[[key]], digits = I(15), auto_unbox = TRUE, na = "null", null = "null"))
  }, "")
  writeLines(c("{", paste(lines, collapse = ",\n"), "}"), paste0(name, ".json"))
}
