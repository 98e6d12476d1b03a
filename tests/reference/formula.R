# R's model matrices for the formula language. Writes formula_table.csv and formula.json.
source("common.R")
library(splines)
set.seed(3)

n <- 72
draw <- function(levels) sample(rep_len(levels, n))
table <- data.frame(
  y = round(rlnorm(n, 2, 0.4), 2), x = round(rnorm(n), 2), z = round(runif(n, 1, 9), 1),
  p = round(runif(n, 0.05, 0.95), 3), k = draw(1:5), a = draw(c("lo", "mid", "hi")),
  b = draw(c("no", "yes")), g = draw(c("N", "e", "S", "w")), t = draw(c(TRUE, FALSE)),
  u = draw(c(TRUE, FALSE, FALSE)), m = draw(c(NA, -2, 0, 1.5, 3, 7)),
  h = draw(c(NA, "red", "green", "blue")), day = format(as.Date("2020-01-01") + sample(900, n))
)
write.csv(table, "formula_table.csv", row.names = FALSE, quote = FALSE)
table <- read.csv("formula_table.csv")

# Weights with no pattern, so that a sum changes with any entry and with the order of the rows.
checksum <- function(values) I(signif(drop(sin(seq_len(NROW(values))^2) %*% values), 11))

described <- function(fit) {
  matrix <- suppressWarnings(model.matrix(fit))
  list(names = I(as.character(colnames(matrix))), rows = nrow(matrix), sums = checksum(matrix),
       fitted = checksum(fitted(fit)))
}
fitted_with <- function(text, ...) suppressWarnings(lm(as.formula(text), table, ...))
each <- function(texts, describe) sapply(texts, function(text) {
  tryCatch(describe(text), error = function(e) stop(text, ": ", conditionMessage(e)))
}, simplify = FALSE)

random_terms <- function(depth) {
  if (depth == 0 || runif(1) < 0.15) {
    return(sample(c("a", "b", "g", "t", "u", "x", "z", "poly(p, 2)", "ordered(a)", "log(z)"), 1))
  }
  operator <- sample(c(" + ", " * ", ":", "/", " %in% ", " - ", "^"), 1, prob = c(4, 2, 3, 2, 1, 1, 1))
  side <- function() sprintf(sample(c("%s", "(%s)"), 1), random_terms(depth - 1))
  if (operator == "^") sprintf("((%s + %s)^%d)", side(), side(), sample(2:3, 1))
  else paste0(side(), operator, side())
}
random <- list()
while (length(random) < 400) {
  text <- sprintf(sample(c("y ~ %s", "y ~ %s - 1", "y ~ 0 + %s"), 1, prob = c(2, 1, 1)),
                  random_terms(sample(2:3, 1)))
  if (ncol(model.matrix(as.formula(text), table)) %in% 2:36) {
    random[[text]] <- described(fitted_with(text))
  }
}

lines <- function(text) strsplit(trimws(text), "\n+")[[1]]
written <- lines(r"---(
y ~ 1
y ~ +x
y ~ -1 + a + b
y ~ a - 1 + 1
y ~ x - 0
y ~ x + (0 + a)
y ~ x - (1 + z)
y ~ -x + z
y ~ 0 + t + a
y ~ 0 + x:a + b
y ~ x:z + x:a
y ~ a:b
y ~ b:a + a
y ~ a/b/x
y ~ (a + b)/x
y ~ a + x %in% a
y ~ (x + z) %in% (a + b)
y ~ (x + z + a)^2 - x:z
y ~ (x + z + p)**3
y ~ a * b * x - a:b:x
y ~ . - day
log(y) ~ . - day - h - m + x:z
y ~ (. - day - h - m - g - a - u - k)^2
y ~ x + NULL
y ~ x + y:x
y ~ a + y
y ~ x + a:offset(z)
y ~ (x + a + offset(p))^2
y ~ 0 + (1 + x):a
y ~ I(x * mean(y))
y ~ x + offset(z)
y ~ x + offset(log(z)) + offset(p)
y ~ x + offset(2 * z) - 1
y ~ x + offset(z) - offset(z)
y ~ x + offset(z - mean(z))
y/z ~ x
y - x ~ z
1/y ~ x
-y ~ x
y^2 ~ x
(y^0.5 - 1)/0.5 ~ x
100 * log(y) ~ x
log(p/(1 - p)) ~ x
scale(y) ~ scale(x)
I(y > 7) ~ x
as.numeric(b == "yes") ~ x
y ~ I(x^2) + I(k^2) + I(k^-1) + I(2^k) + I(-x^2) + I((-x)^3) + I(z^p^2)
y ~ I(x*z) + I(x/z) + I(x+z) + I(x-z-p) + I(x/z*p) + I(-x) + I(+p) + I(x - -z)
y ~ I(k %% 2) + I(x %% 0.75) + I(x %/% 0.25) + I(-k %% 3) + I(k %% -3) + I(k %/% 2 * 3)
y ~ I(z %/% 0.1) + I(z %% 0.1) + I(z %% 0.2)
y ~ I(x * 1e5) + I(z * 100000) + I(p * 0.0001) + I(k * 123456) + I(m * .5) + I(x^2 / 1e-3)
y ~ I(x * 0x10) + I(z * 1e15) + I(p * 0.001) + I(k / 1234.5678) + I(m * 10000)
y ~ I(k^2L) + poly(x, 2L)
y ~ I(x * pi) + sin(2 * pi * z/12) + cos(2*pi*z/12)
y ~ I(x > 0) + I(z <= 5) + I(k == 2) + I(k != 3) + I(p >= 0.5) + I(x < -1)
y ~ (x > 0) * z
y ~ x > 0
y ~ !t
y ~ I(t & u) + I(t | x > 0) + I(!u) + I(!x > 1 & z > 3)
y ~ I(t + u) + I(t * x) + I((z > 5) * (z - 5)) + I(-u)
y ~ I(m > 0)
y ~ I(m > 0 & t)
y ~ I(m > 0 | t)
y ~ I(m^0) + x - 1
y ~ I(a == "lo") + I(b != 'no') + I(h == "red")
y ~ I(a < "lo") + I(g >= "S") + I(a > g)
y ~ I(k == "2") + I(t == TRUE) + I(u == F) + I(factor(k) == 3)
y ~ I(t == "TRUE")
y ~ I(a %in% c("lo", "hi")) + I(k %in% 2:3) + I(m %in% c(0, NA)) + I(!h %in% "red")
y ~ I(ordered(k) > 2) + I(ordered(a, c("lo", "mid", "hi")) >= "mid")
y ~ I(ordered(k) == 2)
y ~ xor(t, u)
y ~ abs(x) + sign(x) + sqrt(z) + exp(x) + expm1(p) + log2(z) + log10(y + z) + log1p(p)
y ~ log(z) + log(p, 2) + log(k, base = 10) + log(z + 1, 3) + log(b = 5, x = p + 1)
y ~ logb(z, 3)
y ~ log(m + 3)
y ~ floor(x) + ceiling(z) + trunc(x) + round(z) + round(x, 1) + round(100 * p, -1) + round(p, digits = 2)
y ~ signif(z * p, 2) + signif(x, 1)
y ~ sin(x) + cos(x) + tan(p) + sinh(x) + cosh(x) + tanh(x) + atan2(x, z)
y ~ asin(sqrt(p)) + acos(p) + atan(x) + asinh(x) + acosh(z) + atanh(p)
y ~ sinpi(z/6) + cospi(z/6)
y ~ gamma(z) + lgamma(z) + factorial(k) + plogis(x) + qlogis(p) + pnorm(x) + qnorm(p)
y ~ lfactorial(k) + dnorm(x)
y ~ pmin(x, 0) + pmax(z - 5, 0) + pmax(x, p, 0.5) + pmin(m, 2, na.rm = TRUE)
y ~ pmax(m, 0)
y ~ I(pmax(z - 4, 0)^3) + I(pmax(0, z - median(z)))
y ~ ifelse(x > 0, x, 0) + ifelse(t, 1, -1) + ifelse(u, TRUE, x > 0)
y ~ ifelse(m > 0, 1, 0)
y ~ ifelse(is.na(m), 0, m) + is.na(m) + is.na(h)
y ~ ifelse(is.na(m), mean(m, na.rm = TRUE), m)
y ~ ifelse(x > 1, NA, x)
y ~ ifelse(z > 6, "high", ifelse(z > 3, "middle", "Low"))
y ~ ifelse(is.na(h), "none", h)
y ~ ifelse(t, a, "other")
y ~ ifelse(t, k, "other")
y ~ as.logical(k - 1) + as.numeric(t) + as.integer(z) + as.double(k)
y ~ as.numeric(factor(a)) + as.integer(as.factor(g)) + as.numeric(as.character(k))
y ~ as.numeric(cut(z, 4))
y ~ as.character(k)
y ~ as.Date(day) + I(as.Date(day) > "2021-01-01")
y ~ I(as.numeric(as.Date(day) - as.Date("2020-06-01"))^2)
y ~ I(x - mean(x)) + I(z/sd(z)) + I(p - median(p)) + I(k/max(k)) + I(x^2/var(x))
y ~ I((z - min(z))/(max(z) - min(z))) + I(p/sum(p)) + I(x/max(x, z, 1))
y ~ I(z/IQR(z)) + I(x/mad(x))
y ~ I(z/diff(range(z)))
y ~ I(x - mean(x, trim = 0.1))
y ~ I(z * length(z)) + I(x - weighted.mean(x, z))
y ~ I((x - mean(x))^2) + log(abs(z - mean(log(z - min(z) + 1))))
y ~ I(x > quantile(x, 0.75)) + pmin(z, quantile(z, probs = 0.9))
y ~ I(t - mean(t)) + I(m - mean(m, na.rm = TRUE))
y ~ scale(x) * scale(z)
y ~ scale(x, scale = FALSE) + scale(z, center = FALSE) + scale(p, 0.5, 2) + scale(k, FALSE, FALSE)
y ~ scale(x, center = T, scale = F) + scale(m) + I(scale(z)^2) + scale(log(p))
y ~ scale(x, center = min(x), scale = 2 * sd(x))
y ~ scale(cbind(x, z))
y ~ scale(cbind(x, z), center = c(1, 2), scale = c(3, 4))
y ~ c(scale(x)) + as.vector(scale(z)) + as.numeric(scale(p))
y ~ scale(x)[, 1]
y ~ poly(z, 3)[, 2:3]
y ~ poly(z, 3)[, -1] + poly(x, 2)[, 2]
y ~ cbind(x, z) + cbind(first = p, log(p)) + cbind(k^2, k^3)
y ~ cbind(x, z):a
y ~ log(cbind(z, p)) + I(cbind(x, k) * z)
y ~ poly(x, 1) + poly(z, 3) + poly(p, degree = 2) + poly(k, 4)
y ~ poly(x)
y ~ poly(z, 8)
y ~ poly(x, 3, raw = TRUE) + poly(m, 2, raw = T) + poly(z, deg = 2, raw = TRUE)
y ~ poly(x, z, degree = 2)
y ~ poly(x, z, p, degree = 2, raw = TRUE)
y ~ polym(x, z, degree = 3)
y ~ poly(cbind(x, z), degree = 2)
y ~ poly(cbind(x, z), 2)
y ~ poly(x, 2) * poly(z, 2)
y ~ stats::poly(log(z), 2):a
y ~ poly(scale(x), 2) + scale(poly(z, 2)) + I(2 * poly(p - mean(p), 2))
y ~ poly(as.Date(day), 2)
y ~ ns(z) + ns(x, 2) + ns(p, df = 4)
y ~ ns(z, knots = c(3, 6)) + ns(x, knots = 0, Boundary.knots = c(-1, 1))
y ~ ns(z, 3, intercept = TRUE) - 1
y ~ ns(z, df = 3, Boundary.knots = c(2, 8))
y ~ ns(z, knots = quantile(z, c(0.25, 0.5, 0.75)))
y ~ ns(z, knots = quantile(z, 1:3/4), Boundary.knots = range(z))
y ~ ns(z, knots = seq(2, 8, by = 2)) + ns(p, knots = seq(0.2, 0.8, length.out = 3))
y ~ splines::ns(m, 2) * b
y ~ bs(z) + bs(x, df = 5) + bs(p, degree = 1, knots = 0.5)
y ~ bs(z, 6, intercept = TRUE) - 1
y ~ bs(z, df = 4, degree = 2) + bs(m)
y ~ bs(z, knots = c(4, 4, 6), Boundary.knots = c(0, 10))
y ~ bs(z, knots = 5, Boundary.knots = c(2, 8))
y ~ bs(z, df = 2)
y ~ bs(k, df = 9)
y ~ ns(pmax(x, 0), df = 3)
y ~ ns(pmax(x, 0.5), df = 4)
y ~ ns(z, knots = seq(3, by = 2, length.out = 2)) + cut(p * 4, c(0, seq(4)))
y ~ ns(z, knots = quantile(z)[2:4])
y ~ factor(k) + as.factor(a) + factor(t) + factor(m)
y ~ factor(k/3) + factor(round(x))
y ~ factor(a, levels = c("lo", "mid", "hi"))
y ~ factor(a, levels = c("mid", "unused", "lo"))
y ~ factor(k, levels = 5:1) + factor(t, c(TRUE, FALSE), c("on", "off"))
y ~ factor(b, labels = c("F", "M")) + factor(a, labels = "L")
y ~ factor(k, 1:5, c("low", "low", "mid", "high", "high"))
y ~ factor(k, labels = letters[1:5]) + factor(a, labels = LETTERS[1:3])
y ~ factor(a, exclude = "mid")
y ~ factor(h, exclude = NULL)
y ~ addNA(h)
y ~ factor(m, exclude = NULL) + factor(a, exclude = NULL)
y ~ factor(h, levels = c(NA, "red", "blue"), exclude = NULL)
y ~ reorder(a, x) + reorder(factor(k), -z)
y ~ factor(k, sort(unique(k), decreasing = TRUE)) + factor(g, sort(unique(g)))
y ~ factor(k, labels = month.abb[1:5]) + factor(a, labels = month.name[-(1:9)])
y ~ factor(a, levels = unique(a))
y ~ factor(k, levels = rev(1:5)) + factor(a, levels = rev(levels(factor(a))))
y ~ factor(k, ordered = TRUE) + ordered(a, levels = c("lo", "mid", "hi")) + as.ordered(b)
y ~ ordered(round(z))
y ~ factor(ordered(a), ordered = FALSE) + factor(ordered(k))
y ~ ordered(a) * x - 1
y ~ droplevels(factor(a))
y ~ relevel(factor(a), ref = "mid") + relevel(factor(k), 3) + relevel(as.factor(g), "w")
y ~ relevel(factor(k), ref = "4") + as.numeric(relevel(factor(a), "mid"))
y ~ relevel(cut(z, 3), 2)
y ~ interaction(a, b) + x
y ~ interaction(b, t, u, sep = "_", drop = TRUE)
y ~ interaction(a, b, lex.order = TRUE)
y ~ interaction(h, k > 2)
y ~ as.numeric(interaction(k > 2, k > 3))
y ~ paste(a, b)
y ~ paste0(a, k > 2) + paste(b, t, sep = ":")
y ~ I(factor(a):factor(b))
y ~ cut(z, 3) + cut(x, breaks = 4)
y ~ cut(z, c(0, 3, 6, 10))
y ~ cut(k, c(1, 2, 4)) + x
y ~ cut(k, c(1, 2, 5), include.lowest = TRUE)
y ~ cut(k, c(1, 3, 5), right = FALSE, include.lowest = TRUE)
y ~ cut(k, c(1, 3, 5), right = FALSE)
y ~ cut(x, c(-Inf, 0, 1, Inf)) + cut(z, c(0, 5, Inf)) + cut(p, c(-Inf, 0.5, 1))
y ~ cut(z, 3, labels = c("low", "mid", "high")) + cut(x, 3, labels = FALSE)
y ~ cut(z * 1000, 3) + cut(p * 1000, 3, dig.lab = 5) + cut(x + 1000, 3)
y ~ cut(z, 3, ordered_result = TRUE)
y ~ cut(z, quantile(z), include.lowest = TRUE)
y ~ cut(z, breaks = quantile(z, seq(0, 1, 0.2)), include.lowest = TRUE)
y ~ cut(z, seq(0, 10, 2.5)) + cut(m, 2)
y ~ cut(z, c(min(z) - 1, mean(z), max(z)))
y ~ cut(z, seq(0, 10, length = 4))
y ~ C(factor(a), sum) + C(factor(g), helmert) + C(factor(k), poly)
y ~ C(factor(a), contr.sum) + C(ordered(k), treatment) + C(factor(g), contr.SAS)
y ~ C(factor(a), "contr.helmert") * x
y ~ C(factor(a), base = 2)
y ~ C(factor(g), contr.treatment, base = 3)
y ~ C(factor(a), contr.treatment(3, base = 2))
y ~ C(factor(a), contr.sum(3))
y ~ C(factor(k), poly, 2)
y ~ C(factor(a))
y ~ C(factor(g), SAS) + C(factor(a), "contr.treatment") + C(factor(k), contr.treatment)
y ~ C(factor(g), sum, 1) + C(factor(k), contr.poly(5), how.many = 3)
y ~ C(factor(a), contr.helmert(3)) + C(factor(g), contr.SAS(4))
)---")

refused <- lines(r"---(
y ~ x + 2
y ~ x^z
y ~ (x + z)^0.5
y ~ log(a)
y ~ I(a + 1)
y ~ poly(k, 5)
y ~ poly(x, 0)
y ~ cut(z, 1)
y ~ cut(z, c(1, 1, 5))
y ~ cut(z, 3, labels = c("a", "b"))
y ~ factor(a, levels = c("lo", "lo"))
y ~ factor(a, levels = "lo")
y ~ relevel(factor(a), "none")
y ~ relevel(ordered(a), "lo")
y ~ log(z, 2, 3)
y ~ log()
y ~ scale(x, nonsense = 1)
y ~ mean(x)
y ~ c(1, 2)
y ~ nonsense(x)
y ~ nonsense
y ~ I(1 < x < 2)
y ~ (x
y ~ x +
y ~ x z
y ~ poly(x, 2)[, 3]
y ~ scale(x, center = c(1, 2))
y ~ C(factor(a), contr.sum(4))
y ~ cut(z, seq(0, 10, by = 2, length.out = 3))
)---")
for (text in refused) stopifnot(inherits(try(fitted_with(text), silent = TRUE), "try-error"))

changes <- lines(r"---(
y ~ x + a => . ~ . + z
y ~ x + a => ~ . + z
y ~ x * a => . ~ . - x:a
y ~ x * a => . ~ . - x
y ~ x * a => . ~ . - 1
y ~ x + a - 1 => . ~ . + z
y ~ x + a - 1 => . ~ . + 1
y ~ x + a - 1 => . ~ z
y ~ x + a => log(.) ~ .
y + p ~ x => ./2 ~ .
y ~ x + z => p ~ .
y ~ x + z => . ~ .^2
y ~ x + z => . ~ . * b
y ~ x + z => . ~ b/.
y ~ x + z => . ~ .:b
y ~ x + z => . ~ 1
y ~ 1 => . ~ . + x
y ~ x + m => . ~ . - m
y ~ x + offset(z) => . ~ . + a
y ~ x + offset(z) => . ~ . - offset(z)
y ~ x + offset(z) => . ~ . - x
y ~ poly(x, 2) + z => . ~ . - poly(x,2) + ns(x, 3)
y ~ . - day - h - m => . ~ . - g
y ~ x + a + offset(p) => . ~ .^2
y ~ x + offset(p) => . ~ . * b
y ~ a:x + x => . ~ . + a
)---")

own <- cbind(first = c(1, -1, 0), second = c(1, 1, -2))
kinds <- list(treatment = "contr.treatment", sum = "contr.sum", helmert = "contr.helmert",
              poly = "contr.poly", sas = "contr.SAS", named = own, unnamed = unname(own))

sorted <- c("b", "A", "a", "B", "_x", "10", "9", "é", "e", "f", "Z z", "Za", "z-a", "<5", "(a]", "",
            "ß", "ss", "st", "Ä", "ab", "ø", "p", "a.b", "a b", "a_b", "+1", "-1", "Ж", "α", "≥5")
numbers <- c(0.1, 1 / 3, 1e-4, 0.00012, 1e5, 123456, 1e15, 1.5e300, 100000.5, -2.5e-7, 0.1 + 0.2)

store(c(
  setNames(random, paste("random", names(random))),
  setNames(each(written, function(text) described(fitted_with(text))), paste("written", written)),
  setNames(each(changes, function(text) {
    sides <- strsplit(text, " => ")[[1]]
    changed <- update(formula(fitted_with(sides[1])), as.formula(sides[2]))
    described(lm(changed, table))
  }), paste("update", changes)),
  setNames(lapply(kinds, function(kind) {
    described(fitted_with("y ~ a * x + a:b", contrasts = list(a = kind)))
  }), paste("contrasts", names(kinds))),
  list(
    refused = refused,
    sorted = sort(sorted),
    numbers = list(values = sprintf("%.17g", numbers), texts = as.character(numbers)),
    ordered = contr.poly(12)
  )
), "formula")
