# Standard errors where features meet. Writes errors_table.csv and errors.json.
source("common.R")
library(sandwich)
library(AER)
library(fixest)
set.seed(11)

n <- 360
table <- data.frame(firm = rep(1:30, each = 12), year = 2001 + (seq_len(n) - 1) %/% 2 %% 6,
                    w = round(rnorm(n), 2), size = sample(1:4, n, TRUE),
                    a = sample(letters[1:10], n, TRUE), b = sample(LETTERS[1:11], n, TRUE))
shock <- rnorm(30)[table$firm]
table$z <- round(rnorm(30)[table$firm] + rnorm(n, 0, 0.2), 2)
table$v <- round(rnorm(30)[table$firm] + rnorm(n, 0, 0.2), 2)
table$x <- round(0.3 * table$z + shock + rnorm(n, 0, 0.5), 2)
table$y <- round(table$x + table$w + shock + rnorm(n), 2)
table$k <- rbinom(n, 1, plogis(table$x / 2))
write.csv(table, "errors_table.csv", row.names = FALSE)

errors <- function(v) unname(sqrt(diag(v)))
fit <- lm(y ~ x, table)
clustered <- function(by) errors(vcovCL(fit, by, type = "HC1"))
pair <- function(one, two) paste(table[[one]], table[[two]])
ways <- list("firm + year" = clustered(~ firm + year), "firm:year" = clustered(pair("firm", "year")),
             "firm:size + year:a" = clustered(data.frame(pair("firm", "size"), pair("year", "a"))),
             "I(firm + year)" = clustered(table$firm + table$year))

strength <- function(first, v, names) {
  drop(coef(first)[names] %*% solve(v[names, names], coef(first)[names])) / length(names)
}
first <- lm(x ~ w + z + v, table, weights = size)
plain <- lm(x ~ w + z + v, table)
within <- feols(x ~ w + z + v | year, table)
factors <- lm(x ~ a + b, table)
first_stage <- list(
  clustered = strength(first, vcovCL(first, ~firm, type = "HC1"), c("z", "v")),
  hac = strength(plain, NeweyWest(plain, 12, prewhite = FALSE), c("z", "v")),
  absorbed = strength(within, vcov(within, cluster = ~firm), c("z", "v")),
  factors = strength(factors, vcovHC(factors, "HC1"), paste0("b", LETTERS[2:11]))
)

# The span of I(w > 0):I(size > 2), since under so tight a tolerance R misses an aliased cell.
cells <- glm(k ~ x + I(w > 0) * I(size > 2), binomial, table, control = tight)
store(list(
  ways = ways, first_stage = first_stage,
  iv_hac = errors(NeweyWest(ivreg(y ~ x + w | z + w, data = table), prewhite = FALSE)),
  score = add1(cells, ~ . + z, test = "Rao")$`Rao score`[2]
), "errors")
