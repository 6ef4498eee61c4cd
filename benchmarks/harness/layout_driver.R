# Runs blocksdesign with its defaults on one variety trial.
# The arguments are the varieties, the replicates, and the blocks in a replicate or else its rows and columns.
# It prints the seconds that it took, and then a CSV line for each plot: its variety and its blocks.
suppressMessages(library(blocksdesign))
shape <- as.integer(commandArgs(trailingOnly = TRUE))
count <- shape[1]
reps <- shape[2]
invisible(blocks(4, 2, list(2, 2)))  # so that loading is not timed
began <- proc.time()[["elapsed"]]
if (length(shape) == 3) {
  found <- blocks(count, reps, list(reps, shape[3]), seed = 1)$Design
  plots <- data.frame(found$treatments, interaction(found[[1]], found[[2]]))
} else {
  frame <- data.frame(
    rep = gl(reps, count), row = gl(reps * shape[3], shape[4]),
    column = interaction(gl(reps, count), gl(shape[4], 1, reps * count))
  )
  found <- design(data.frame(variety = gl(count, 1, reps * count)), frame, seed = 1)$Design
  plots <- found[c("variety", "row", "column")]
}
cat(proc.time()[["elapsed"]] - began, "\n")
write.table(data.matrix(plots), sep = ",", row.names = FALSE, col.names = FALSE)
