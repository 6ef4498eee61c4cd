# Rscript poped.R MEAN GUESSES VARIANCES SUBJECTS GROUPS SAMPLES LAST, where the lists have commas between their numbers.
# Optimises the sampling times with PopED's default methods, for D of the fixed effects. Prints its version, the seconds,
# and then a line of times for each group.
words <- commandArgs(trailingOnly = TRUE)
if (!suppressMessages(requireNamespace("PopED", quietly = TRUE))) stop("PopED is not installed")
suppressMessages(library(PopED))
numbers <- function(text) as.numeric(strsplit(text, ",")[[1]])
guesses <- numbers(words[2])
groups <- as.integer(words[5])
samples <- as.integer(words[6])
last <- as.numeric(words[7])
count <- length(guesses)

# PopED counts the parameters by reading the text of these functions, so they are written out.
names <- paste0("p", seq_len(count))
each <- paste0(names, " = bpop[", seq_len(count), "] * exp(b[", seq_len(count), "])", collapse = ", ")
individual <- eval(parse(text = paste0("function(x, a, bpop, b, bocc) c(", each, ")")))
curve <- eval(parse(text = paste0(
  "function(model_switch, xt, parameters, poped.db) with(as.list(parameters), { t <- xt; list(y = ", words[1],
  ", poped.db = poped.db) })"
)))

spread <- last * (seq_len(groups * samples) / (groups * samples))^3
study <- create.poped.database(
  ff_fun = curve, fg_fun = individual, fError_fun = feps.add.prop,
  bpop = setNames(guesses, names), d = setNames(numbers(words[3]), names), sigma = c(0.01, 0.25),
  notfixed_d = rep(0, count), notfixed_sigma = c(0, 0),
  m = groups, groupsize = as.integer(words[4]) / groups, xt = matrix(spread, groups, samples), minxt = 0, maxxt = last
)
set.seed(1)
seconds <- system.time(invisible(capture.output(found <- poped_optim(study, opt_xt = TRUE))))[["elapsed"]]
cat(format(packageVersion("PopED")), seconds, sep = "\n")
write.table(format(found$poped.db$design$xt, digits = 15), quote = FALSE, row.names = FALSE, col.names = FALSE)
