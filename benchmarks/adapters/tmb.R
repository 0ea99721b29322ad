# Compiles tmb.cpp in the working folder. Then each line of input, which holds a start and a series,
# gets a line with the estimates and their standard errors.
suppressMessages(library(TMB))
invisible(compile("tmb.cpp", flags = "-O2"))
dyn.load(dynlib("tmb"))
requests <- file("stdin", "r")
cat("\nready\n")
while (length(line <- readLines(requests, 1))) {
  numbers <- as.numeric(strsplit(line, " ")[[1]])
  y <- numbers[-(1:3)]
  start <- list(
    mu = numbers[1], atanh_phi = atanh(numbers[2]), log_sigma = log(numbers[3]), x = 0 * y
  )
  model <- MakeADFun(list(y = y), start, random = "x", DLL = "tmb", silent = TRUE)
  top <- nlminb(model$par, model$fn, model$gr)$par
  # The quickest way to standard errors: sdreport would find those of the states too.
  errors <- sqrt(diag(solve(optimHess(top, model$fn, model$gr))))
  cat(top[1], tanh(top[2]), exp(top[3]), errors, "\n")
  flush(stdout())
}
