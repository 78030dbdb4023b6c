# A D-optimal Hill stage by DoseFinding::optDesign. Prints its seconds, weights and whole counts.
library(DoseFinding)
doses <- c(0, exp(seq(log(0.5), log(100), length.out = 40)))
earlier <- 4 * (0:40 %% 8 == 0)
model <- Mods(sigEmax = c(10, 2), doses = doses)
search <- function() {
  optDesign(model, probs = 1, designCrit = "Dopt", nold = earlier, n = 24, optimizer = commandArgs(TRUE))
}
time <- min(replicate(5, system.time(search())[["elapsed"]]))
found <- search()
cat(time, format(found$design, digits = 12), rndDesign(found, 24))
