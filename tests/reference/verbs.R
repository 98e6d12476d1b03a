# Verbs on the models beyond lm and glm. Writes verbs.json.
source("common.R")
for (name in c("sandwich", "MASS", "car", "quantreg", "nnet")) library(name, character.only = TRUE)
auto <- bundled("auto")
form <- city_distance ~ hp + width + drive_wheels
errors <- function(v) unname(sqrt(diag(v)))

robust <- lapply(list(huber = psi.huber, bisquare = psi.bisquare), function(psi) {
  fit <- rlm(form, auto, psi = psi, acc = 1e-13, maxit = 500)
  list(HC0 = errors(sandwich(fit)), cluster = errors(vcovCL(fit, auto$brand, type = "HC0")),
       terms = Anova(fit)$F[1:3] * c(1, 1, 2), vif = unname(vif(fit)[, 1]))
})

large <- rq(form, 0.3, auto)
quantile <- list(nested = anova(large, rq(city_distance ~ hp, 0.3, auto), se = "nid")$table$Tn)

# Ridge's sandwich, from its definition, with an unpenalised intercept and unscaled columns.
x <- model.matrix(form, auto)
bread <- solve(crossprod(x) + diag(c(0, rep(5, 4))))
e <- drop(auto$city_distance - x %*% bread %*% crossprod(x, auto$city_distance))
ridge <- list(HC0 = errors(bread %*% crossprod(x * e) %*% bread))

classes <- function(form) multinom(form, auto, reltol = 1e-16, maxit = 5000, trace = FALSE, Hess = TRUE)
small <- classes(drive_wheels ~ I(hp / 50))
fit <- classes(drive_wheels ~ I(hp / 50) + engine_size)
x <- model.matrix(~ I(hp / 50) + engine_size, auto)
misses <- (class.ind(auto$drive_wheels) - fitted(fit))[, -1]
scores <- cbind(x * misses[, 1], x * misses[, 2])
b <- c(t(coef(fit)))
chances <- function(b) prop.table(exp(c(0, x[1, ] %*% matrix(b, 3))))
slopes <- sapply(1:6, function(j) (chances(b + 1e-6 * (1:6 == j)) - chances(b - 1e-6 * (1:6 == j))) / 2e-6)
chosen <- stepAIC(multinom(drive_wheels ~ hp + height + aspiration, auto, trace = FALSE, maxit = 1000), trace = 0)
multinomial <- list(
  HC0 = errors(vcov(fit) %*% crossprod(scores) %*% vcov(fit)), nested = anova(small, fit)$`LR stat.`[2],
  test = drop(b[c(3, 6)] %*% solve(vcov(fit)[c(3, 6), c(3, 6)], b[c(3, 6)])),
  se = errors(slopes %*% vcov(fit) %*% t(slopes)), step = labels(terms(chosen))
)

fit <- lm(form, auto)
x <- model.matrix(fit)[1:3, ]
linear <- list(se = errors(x %*% vcovCL(fit, auto$brand) %*% t(x)))
store(list(robust = robust, quantile = quantile, ridge = ridge, multinom = multinomial, lm = linear), "verbs")
