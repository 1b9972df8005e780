# Writes r_values.json. Run in this folder: Rscript make_r_values.R
# Needs the packages sandwich and clubSandwich. r_input.csv is oracles.frame(60, 1, 9).
suppressMessages({library(sandwich); library(clubSandwich)})
d <- read.csv("r_input.csv")
out <- list()
fit <- lm(y ~ x + z, d)
for (name in c("rows", "groups")) {
  cluster <- if (name == "rows") seq_len(nrow(d)) else d$g
  test <- coef_test(fit, vcov = "CR3", cluster = cluster, test = "Satterthwaite")
  out[[paste0("cr3_se_", name)]] <- test$SE
  out[[paste0("cr3_df_", name)]] <- test$df_Satt
}
out$hc1 <- vcovHC(fit, "HC1")
out$hc2 <- vcovHC(fit, "HC2")
out$hc3_weighted <- vcovHC(lm(y ~ x + z, d, weights = w), "HC3")
weighted <- lm(y ~ x + z, d, weights = w)
out$rstudent_weighted <- rstudent(weighted)
out$cooks_weighted <- cooks.distance(weighted)
out$dffits_weighted <- dffits(weighted)
out$dfbetas_x_weighted <- dfbetas(weighted)[, "x"]
for (n in c(6, 11, 30, 60)) for (level in c(90, 95)) {
  one <- wilcox.test(d$y[1:n], conf.int = TRUE, conf.level = level / 100, exact = TRUE)
  two <- wilcox.test(d$y[1:n], d$z[1:(n - 1)], conf.int = TRUE, conf.level = level / 100, exact = TRUE)
  out[[sprintf("wilcox_one_%d_%d", n, level)]] <- c(one$estimate, one$conf.int)
  out[[sprintf("wilcox_two_%d_%d", n, level)]] <- c(two$estimate, two$conf.int)
}
line <- function(name) sprintf('"%s": [%s]', name, paste(sprintf("%.17g", out[[name]]), collapse = ", "))
writeLines(c("{", paste(sapply(names(out), line), collapse = ",\n"), "}"), "r_values.json")
