# A plan's numbers, from R on the pooled rows. It takes the plan as JSON, and the rows as CSV.
suppressMessages({library(survival); library(sandwich); library(splines); library(jsonlite)})
files <- commandArgs(TRUE)
plan <- fromJSON(files[1])
everyone <- read.csv(files[2], na.strings = "", stringsAsFactors = TRUE)
everyone$SITE <- factor(everyone[[plan$site_column]])

chosen <- function(rows, where) {
  if (is.null(where)) rows else rows[which(eval(parse(text = where), rows)), ]
}
test_of <- function(statistic, df) c(statistic, df, pchisq(statistic, df, lower.tail = FALSE))

describe <- function(a, rows) {
  found <- list()
  add <- function(key, values) found[[key]] <<- c(found[[key]], values)
  difference <- function(means, variances) {
    pairs <- combn(length(means), 2)
    each <- abs(means[pairs[1, ]] - means[pairs[2, ]]) / sqrt(colMeans(matrix(variances[pairs], 2)))
    rep(mean(each), length(means))
  }
  for (column in a$columns) {
    values <- rows[[column]]
    groups <- split(values, rows[[a$by]])
    gaps <- sapply(groups, function(x) sum(is.na(x)))
    if (is.numeric(values) && !all(values %in% c(0, 1, NA))) {
      each <- function(f, ...) sapply(groups, f, ..., na.rm = TRUE)
      add("mean", each(mean)); add("sd", each(sd)); add("median", each(median))
      add("q1", each(quantile, 0.25)); add("q3", each(quantile, 0.75))
      add("missing", gaps); add("smd", difference(each(mean), each(var)))
    } else for (level in levels(factor(values))) {
      share <- sapply(groups, function(x) mean(x == level, na.rm = TRUE))
      add("count", sapply(groups, function(x) sum(x == level, na.rm = TRUE)))
      add("share", share); add("missing", gaps); add("smd", difference(share, share * (1 - share)))
    }
  }
  found
}

curves <- function(a, rows) {
  formula <- sprintf("Surv(%s, %s) ~ %s", a$time, a$event, a$by)
  s <- summary(survfit(as.formula(formula), rows), times = a$times)
  test <- survdiff(as.formula(paste(formula, "+ strata(SITE)")), rows)
  known <- function(x) x[!is.na(x) & s$surv > 0]
  list(time = s$time, at_risk = s$n.risk, events = s$n.event, survival = s$surv,
       std_error = known(s$std.err), ci_low = known(s$lower), ci_high = known(s$upper),
       log_rank = test_of(test$chisq, length(test$n) - 1))
}

# The fit, and its covariance. `own` is the term for the sites, or nothing.
fitted_by <- function(kind, formula, rows, own, robust) {
  formula <- as.formula(sub("~", paste("~", own), formula))
  if (kind == "cox") {
    control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
    fit <- if (robust) coxph(formula, rows, weights = W, cluster = GROUP, control = control, model = TRUE)
           else coxph(formula, rows, weights = W, robust = FALSE, control = control, model = TRUE)
    return(list(fit = fit, covariance = vcov(fit)))
  }
  family <- list(least_squares = gaussian(), logistic = binomial(), poisson = poisson())[[kind]]
  control <- list(epsilon = 1e-14, maxit = 100)
  fit <- suppressWarnings(glm(formula, family, rows, weights = W, control = control))
  # glm's covariance is that of its last step but one.
  again <- coef(fit); again[is.na(again)] <- 0
  fit <- suppressWarnings(glm(formula, family, rows, weights = W, control = control, start = again))
  covariance <- if (robust) vcovCL(fit, cluster = rows$GROUP, type = "HC1") else vcov(fit, complete = FALSE)
  list(fit = fit, covariance = covariance)
}

regression <- function(a, rows) {
  found <- list()
  is_cox <- a$kind == "cox"
  intercepts <- if (isFALSE(a$site_effects)) "" else "SITE +"
  rows$W <- if (is.null(a$weights)) 1 else as.numeric(rows[[a$weights]])
  rows$GROUP <- if (is.null(a$group)) seq_len(nrow(rows)) else as.integer(factor(rows[[a$group]]))
  if (!is.null(a$propensity)) {
    chances <- fitted_by("logistic", a$propensity, rows, intercepts, FALSE)$fit
    x <- model.matrix(as.formula(a$propensity), rows)[, -1, drop = FALSE]
    arm <- chances$y == 1
    rows$W <- rows$W / ifelse(arm, fitted(chances), 1 - fitted(chances))
    variance <- function(v) if (all(v %in% 0:1)) mean(v) * (1 - mean(v)) else var(v)
    difference <- function(w) apply(x, 2, function(v)
      (weighted.mean(v[arm], w[arm]) - weighted.mean(v[!arm], w[!arm])) /
        sqrt((variance(v[arm]) + variance(v[!arm])) / 2))
    found$smd <- difference(rep(1, nrow(rows))); found$smd_weighted <- difference(rows$W)
  }
  robust <- if (!is.null(a$robust)) a$robust
            else !is.null(a$group) || !is.null(a$propensity) || (is_cox && any(rows$W %% 1 != 0))
  whole <- fitted_by(a$kind, a$formula, rows, if (is_cox) "strata(SITE) +" else intercepts, robust)
  fit <- whole$fit
  b <- coef(fit)
  names <- names(b)[!is.na(b) & !startsWith(names(b), "SITE") & (names(b) != "(Intercept)" | intercepts == "")]
  found$coefficient <- b[names]
  found$std_error <- sqrt(diag(whole$covariance[names, names, drop = FALSE]))
  degrees <- if (a$kind == "least_squares" && !robust) fit$df.residual else Inf
  found$p_value <- 2 * pt(-abs(found$coefficient / found$std_error), degrees)
  if (a$kind == "logistic") {  # R rounds weights that are not whole
    found$log_likelihood <- sum(rows$W * dbinom(fit$y, 1, fitted(fit), log = TRUE))
    found$aic <- 2 * (fit$rank - found$log_likelihood)
  } else {
    found$log_likelihood <- as.numeric(logLik(fit)); found$aic <- AIC(fit)
  }
  terms <- if (is_cox) fit$assign else split(seq_along(b), attr(model.matrix(fit), "assign"))[-1]
  terms <- Filter(length, lapply(terms, function(places) intersect(names(b)[places], names)))
  found$joint_tests <- sapply(terms, function(k) b[k] %*% solve(whole$covariance[k, k], b[k]))
  if (is_cox) {
    table <- cox.zph(fit, transform = "identity")$table
    found$proportional_hazards <- table["GLOBAL", ]; found$drifts <- head(table[, "chisq"], -1)
  }
  if (!is.null(a$by_site)) {
    # With the pooled rows' knots, which R keeps in the terms.
    fixed <- attr(terms(fit), "predvars")
    formula <- a$formula
    for (call in as.list(fixed)[-1]) if (is.call(call) && call[[1]] == "ns") {
      knots <- sprintf("ns(%s, knots = c(%s), Boundary.knots = c(%s))", deparse(call[[2]]),
                       toString(call$knots), toString(call$Boundary.knots))
      formula <- sub("ns\\([^)]*\\)", knots, formula)
    }
    each <- sapply(split(rows, rows$SITE), function(own) {
      one <- tryCatch(suppressWarnings(fitted_by(a$kind, formula, own, "", robust)), error = function(e) NULL)
      if (is.null(one)) return(c(NA, NA))
      k <- which(startsWith(names(coef(one$fit)), a$by_site))[1]
      c(coef(one$fit)[k], one$covariance[k, k])
    })
    each <- each[, is.finite(each[1, ]) & each[2, ] < 1e4, drop = FALSE]
    mean <- weighted.mean(each[1, ], 1 / each[2, ])
    found$heterogeneity <- test_of(sum((each[1, ] - mean)^2 / each[2, ]), ncol(each) - 1)
  }
  found
}

results <- lapply(plan$analyses, function(a) {
  rows <- chosen(chosen(everyone, plan$where), a$where)
  formulas <- lapply(c(a$formula, a$propensity), function(text) all.vars(as.formula(text)))
  needed <- unlist(c(formulas, a$by, a$time, a$event, a$group, a$weights))
  rows <- droplevels(rows[complete.cases(rows[needed]), ])
  kind <- switch(a$kind, describe = describe, kaplan_meier = curves, regression)
  lapply(c(list(rows = nrow(rows)), kind(a, rows)), as.numeric)
})
cat(toJSON(results, digits = 12))
