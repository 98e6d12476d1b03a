# Models of a table of counts: the residual degrees of freedom, and leave-one-out by refitting the
# table written out in full.
library(MASS)
library(jsonlite)

cells <- data.frame(
  x = rep(c(-1, 0, 0.5, 2), each = 3),
  grade = rep(1:3, 4),
  count = c(7, 3, 1, 4, 5, 2, 0, 6, 4, 1, 2, 8)
)
full <- cells[rep(seq_len(nrow(cells)), cells$count), ]
ordered_fit <- polr(factor(grade) ~ x, cells, weights = count, control = list(reltol = 1e-14))

losses <- sapply(seq_len(nrow(full)), function(row) {
  fit <- lda(factor(grade) ~ x, full[-row, ])
  -2 * log(predict(fit, full[row, ])$posterior[full$grade[row]])
})

write_json(
  list(
    cells = as.list(cells),
    df_residual = df.residual(ordered_fit),
    bic = BIC(ordered_fit),
    loo_error = mean(losses),
    loo_std_error = sd(losses) / sqrt(length(losses))
  ),
  "counted_rows.json", digits = NA, auto_unbox = TRUE
)
