# Run by responses.py, in a folder that holds presence.cpp and the data. It prints the best of
# three times for taping, optimising and standard errors.
suppressMessages({ library(TMB); library(Matrix) })
invisible(compile("presence.cpp", "-O2 -w", framework = "TMBad"))
dyn.load(dynlib("presence"))
tows <- read.csv("tows.csv")
read <- function(name) readMM(paste0(name, ".mtx"))
data <- list(present = tows$present, design = cbind(1, tows$depth_scaled, tows$depth_scaled2),
             year = as.integer(factor(tows$year)), projector = read("A"),
             elements = list(M0 = read("M0"), M1 = read("M1"), M2 = read("M2")))
start <- list(coefficients = rep(0, 3), log_range = log(40), log_sigmas = c(0, 0),
              fields = matrix(0, ncol(data$projector), max(data$year) + 1))
seconds <- Inf
for (run in 1:3) {
  seconds <- min(seconds, system.time({
    model <- MakeADFun(data, start, random = "fields", DLL = "presence", silent = TRUE)
    found <- nlminb(model$par, model$fn, model$gr)
    errors <- sdreport(model)
  })[["elapsed"]])
}
cat(sprintf("\n%.4f %.4f\n", seconds, -found$objective))
