# A fit's own covariance, lags, absorbed slopes and event studies, from fixest, sandwich and AER.
source("common.R")
suppressMessages({library(fixest); library(sandwich)})
setFixest_notes(FALSE)

set.seed(27)
d <- expand.grid(year = seq(2000, 2016, 2), id = 1:24)
d$region <- letters[d$id %% 4 + 1]
d$cohort <- c(2006, 2010, 2012, 9999, 9999, 2006)[d$id %% 6 + 1]
d$treated <- as.integer(d$cohort < 9999)
n <- nrow(d)
d[c("x", "z", "z2", "u")] <- round(matrix(rnorm(4 * n), n), 2)
d$w <- sample(1:4, n, TRUE)
d$dose <- round(runif(24)[d$id], 2)
d$price <- round(d$z + 0.5 * d$z2 + d$u + rnorm(n), 2)
d$y <- round(d$x + d$u + d$id / 10 + (d$year >= d$cohort) * (d$year - 2000) / 5 + rnorm(n), 2)
d$count <- rpois(n, exp(1 + d$x / 3 + d$id / 30))
d$school <- ifelse(seq_len(n) %% 17 == 0, NA, d$id %/% 2)
d <- d[sample(n, 190), ]
rownames(d) <- NULL

table_of <- function(fit, ...) {
  found <- coeftable(fit, ...)
  list(names = I(rownames(found)), table = unname(found[, c(1, 2, 4), drop = FALSE]), nobs = nobs(fit))
}
fit_of <- function(formula, ..., fitter = feols)
  fitter(as.formula(formula), d, ..., fixef.rm = "none", fixef.tol = 1e-11)
case <- function(formula, options, ...) c(list(formula = formula, options = options), table_of(fit_of(formula, ...)))
panel <- c("id", "year")
cases <- list(
  case("y ~ x | id", list(cluster = "school"), cluster = ~school),
  case("y ~ x | region^year + id", list(cluster = "id"), cluster = ~id),
  case("y ~ x + l(x, 1:2) + f(z, 1) + d(u, 1) | id", list(panel = panel), panel.id = panel, vcov = "iid"),
  case("d(y, 1) ~ l(log(w), 2):x", list(panel = panel, weights = "w"), panel.id = panel, weights = ~w, vcov = "iid"),
  case("y ~ x + z | id", list(panel = panel, vcov = "HAC"), panel.id = panel, vcov = "NW"),
  case("y ~ x + z | id", list(panel = panel, vcov = "DK", lags = 3, weights = "w"), panel.id = panel, vcov = DK(3), weights = ~w),
  case("y ~ x", list(panel = panel, vcov = "HAC", lags = 2), panel.id = panel, vcov = NW(2)),
  case("y ~ x | id[year]", list(cluster = "id"), cluster = ~id),
  case("y ~ x | year + region[z, u]", list(cluster = "id", weights = "w"), cluster = ~id, weights = ~w),
  case("y ~ i(region) + i(treated, x)", list(vcov = "HC1"), vcov = "hetero"),
  case("y ~ i(year, dose, ref = c(2004, 2000)) | id + year", list(cluster = "id"), cluster = ~id),
  case("y ~ i(year, treated > 0, keep = c(2008, 2010))", list(vcov = "HC1"), vcov = "hetero"),
  case("y ~ i(treated, factor(region), ref = 0, ref2 = 'a')", list(vcov = "HC1"), vcov = "hetero"),
  case("y ~ i(treated, factor(region))", list(vcov = "HC1"), vcov = "hetero"),
  case("y ~ x | region + year + region[[z]]", list(cluster = "id"), cluster = ~id)
)
lone <- feols(y ~ x | id + region^year^treated, d, cluster = ~id, fixef.rm = "singletons", fixef.tol = 1e-11)

# Periods are two years apart, so the last one before a treatment is -2.
staggered <- function(...) {
  fit <- fit_of("y ~ x + sunab(cohort, year, ref.p = -2) | id + year", cluster = ~id, ...)
  list(table = unname(aggregate(fit, "period")[, 1:2]), average = unname(aggregate(fit, "att")[1, 1:2]))
}

# The robust tests of instruments are Wald's tests in two ordinary regressions.
wald <- function(fit, names, covariance) {
  b <- coef(fit)[names]
  drop(b %*% solve(covariance(fit)[names, names], b)) / length(b)
}
first <- lm(price ~ x + z + z2, d, weights = w)
control <- lm(y ~ price + x + residuals(first), d, weights = w)
instruments <- lapply(
  list(HC1 = function(fit) vcovHC(fit, "HC1"), id = function(fit) vcovCL(fit, d$id)),
  function(f) c(wald(first, c("z", "z2"), f), wald(control, "residuals(first)", f)))

store(list(table = d, cases = cases, lone = table_of(lone), staggered = staggered(),
           weighted = staggered(weights = ~w), instruments = instruments), "studies")
