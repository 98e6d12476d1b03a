# Trends, interactions, one-sided and joint tests from emmeans; and robust first stages.
# Writes contrasts.json.
source("common.R")
for (name in c("emmeans", "sandwich", "MASS", "mvtnorm", "lmerTest")) library(name, character.only = TRUE)
auto <- bundled("auto")
auto$doors <- 2 + seq_len(nrow(auto)) %% 3
auto$style <- c("coupe", "estate", "hatch", "saloon", "van")[1 + seq_len(nrow(auto))^2 %% 23 %% 5]
auto$turbo <- as.numeric(auto$aspiration == "turbo")
auto$power <- cut(auto$hp, c(0, 70, 95, 120, Inf), labels = FALSE)

# The estimate, its error, the limits and the p-value. An infinite limit is stored as missing.
shown <- function(found, ...) {
  table <- data.frame(as.list(summary(found, infer = TRUE, ...)))
  at <- match("SE", names(table))
  values <- unname(as.matrix(table[, c(at - 1, at, at + 2, at + 3, ncol(table))]))
  replace(values, is.infinite(values), NA)
}
# The degrees of freedom and Wald's F. emmeans rounds its own to three decimals.
joint <- function(found, ...) {
  table <- test(found, joint = TRUE, ...)
  unname(cbind(table$df1, table$F.ratio, replace(table$df2, is.infinite(table$df2), NA)))
}

linear <- lm(city_distance ~ style * factor(doors) + width * style + turbo * width, auto)
at <- list(turbo = mean(auto$turbo))
m <- emmeans(linear, "style", at = at)
cells <- emmeans(linear, c("style", "doors"), at = at)
counts <- glm(hp ~ style * factor(doors), poisson, auto, control = tight)
rates <- emmeans(counts, "style", type = "response")
ordered <- polr(factor(power) ~ style + engine_size, auto, Hess = TRUE, control = list(reltol = 1e-15))
plain <- lm(city_distance ~ width * style, auto)
contrasts <- list(
  poly = shown(contrast(m, "poly")),
  reverse = shown(pairs(m, reverse = TRUE, adjust = "fdr")),
  reverse_control = shown(contrast(m, "trt.vs.ctrl", reverse = TRUE, adjust = "sidak")),
  effect = shown(contrast(m, "eff")),
  less = shown(pairs(m), side = "<", null = 0.5),
  greater = shown(contrast(m, "consec", adjust = "holm"), side = ">", null = -1),
  interaction = shown(contrast(cells, interaction = "pairwise")),
  mixed_kinds = shown(contrast(cells, interaction = c("consec", "poly"))),
  regrouped = shown(pairs(cells, by = "style", adjust = "bonferroni")),
  binary = shown(contrast(emmeans(linear, "width", by = "turbo", at = list(width = c(160, 170))), "consec")),
  ratio = shown(pairs(rates, adjust = "none"), side = ">", null = log(1.05)),
  ratio_of_ratios = shown(contrast(emmeans(counts, c("style", "doors"), type = "response"), interaction = "consec")),
  slopes = shown(pairs(emtrends(plain, "style", var = "width"), adjust = "holm"))
)
ordinal <- list(means = shown(emmeans(ordered, "style")), pairs = shown(pairs(emmeans(ordered, "style"), adjust = "none")))

clustered <- vcovCL(plain, auto$brand)
joints <- list(
  by = joint(pairs(cells, by = "doors")),
  interaction = joint(contrast(cells, interaction = "consec")),
  counts = joint(pairs(rates)),
  slopes = joint(pairs(emtrends(plain, "style", var = "width"))),
  clustered = joint(pairs(emmeans(plain, "style", vcov. = clustered, df = length(unique(auto$brand)) - 1))),
  line = joint(pairs(emmeans(plain, "width", at = list(width = c(160, 170, 175)))))
)
additive <- lmer(city_distance ~ style + aspiration + (1 | brand), auto)
satterthwaite <- unlist(anova(additive)["style", c("NumDF", "F value", "DenDF")], use.names = FALSE)

one_sided <- function(found) {
  r <- cov2cor(vcov(found))
  set.seed(1)
  below <- function(x) pmvt(rep(-Inf, nrow(r)), rep(x, nrow(r)), df = df.residual(linear), corr = r, maxpts = 5e6, abseps = 1e-6)
  sapply(summary(found, adjust = "none")$t.ratio, function(x) 1 - below(x))
}
largest <- list(control = one_sided(contrast(m, "trt.vs.ctrl")), consecutive = one_sided(contrast(m, "consec")), pairwise = one_sided(pairs(m)))

first <- lm(engine_size ~ fuel + width + length, auto)
strength <- function(v) drop(coef(first)[3:4] %*% solve(v[3:4, 3:4], coef(first)[3:4])) / 2
first_stage <- list(model = strength(vcov(first)), HC1 = strength(vcovHC(first, "HC1")), brand = strength(vcovCL(first, auto$brand)))

store(list(contrasts = contrasts, ordinal = ordinal, joint = joints, satterthwaite = satterthwaite, largest = largest, first_stage = first_stage), "contrasts")
