# The budworm problem for DoseFinding::optDesign. Prints its seconds and its loss.
library(DoseFinding)
arguments <- commandArgs(trailingOnly = TRUE)
alpha <- as.numeric(arguments[2])
beta <- as.numeric(arguments[3])

# 21 doses, which must include the earlier six.
x <- log10(2) * c(0, 0.5, seq(3, 21) / 3)
earlier <- 20 * (round(x / log10(2), 6) %in% 0:5)
stopifnot(length(x) == 21, sum(earlier) == 120)

loss <- function(counts) {
  p <- plogis(alpha + beta * x)
  f <- cbind(1, x)
  covariance <- solve(crossprod(f, counts * p * (1 - p) * f))
  gradient <- c(1, (log(9) - alpha) / beta) / beta
  if (arguments[1] == "D") sqrt(det(covariance)) else drop(gradient %*% covariance %*% gradient)
}
search <- function() {
  optDesign(
    doses = x, designCrit = "userCrit", userCrit = function(w, doses) log(loss(180 * w)),
    nold = earlier, n = 60, optimizer = "nlminb"
  )
}
time <- min(replicate(5, system.time(search())[["elapsed"]]))
cat(time, format(loss(earlier + 60 * search()$design), digits = 12))
