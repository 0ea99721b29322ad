# Fits Poisson counts with a random-walk level and fixed seasons, both flat at the start, by TMB.
# Reads the period and the counts. Prints level_sd, its standard error and the log-likelihood.
suppressMessages(library(TMB))
writeLines('#include <TMB.hpp>
template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(log_sd);
  PARAMETER_VECTOR(level);
  PARAMETER_VECTOR(season);
  Type total = 0;
  for (int t = 0; t < y.size(); t++) {
    int k = t % (season.size() + 1);
    total += dpois(y(t), exp(level(t) + (k < season.size() ? season(k) : -season.sum())), true);
    if (t) total += dnorm(level(t), level(t - 1), exp(log_sd), true);
  }
  return -total;
}', "counts.cpp")
invisible(compile("counts.cpp", flags = "-O1"))
dyn.load(dynlib("counts"))
numbers <- scan("stdin", quiet = TRUE)
period <- numbers[1]
y <- numbers[-1]
start <- list(log_sd = -1, level = 0 * y, season = rep(0, period - 1))
model <- MakeADFun(list(y = y), start, random = c("level", "season"), DLL = "counts", silent = TRUE)
top <- nlminb(model$par, model$fn, model$gr)
error <- sqrt(1 / optimHess(top$par, model$fn, model$gr))
# The diffuse likelihood gives each flat element the density 1 / sqrt(2 pi).
cat("\n", exp(top$par), exp(top$par) * error, -top$objective - period * log(2 * pi) / 2, "\n")
