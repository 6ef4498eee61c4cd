# Runs AlgDesign's optFederov, or OptimalDesign's od_KL or od_REX. peers.py describes the arguments.

options(showErrorCalls = FALSE)
words <- commandArgs(trailingOnly = TRUE)
peer <- words[1]
folder <- words[2]
rows <- as.integer(words[3])
terms <- as.integer(words[4])
select <- as.integer(words[5])
criterion <- words[6]
seconds <- as.numeric(words[7])
repeats <- words[8] == "1"

package <- if (peer == "AlgDesign") "AlgDesign" else "OptimalDesign"
if (!suppressWarnings(require(package, character.only = TRUE, quietly = TRUE))) {
  cat("absent\n")
  quit()
}
candidates <- matrix(readBin(file.path(folder, "matrix"), "double", rows * terms), rows, terms, byrow = TRUE)
if (peer == "AlgDesign") candidates <- as.data.frame(candidates)
set.seed(1)
cat("ready ", format(packageVersion(package)), " on R ", format(getRversion()), "\n", sep = "")
flush(stdout())

now <- function() as.numeric(Sys.time())
record <- function(start, numbers) {
  force(numbers)
  line <- paste(sprintf("%.17g", c(now() - start, numbers)), collapse = " ")
  cat(line, "\n", sep = "", file = file.path(folder, "designs"), append = TRUE)
}

if (peer == "AlgDesign") {
  start <- now()
  # A singular random start is an error there. It costs its time, and the next start goes ahead.
  skip_singular <- function(error) if (!grepl("Singular", conditionMessage(error))) stop(error)
  while (now() - start < seconds) {
    found <- tryCatch(
      optFederov(~ . - 1, candidates, nTrials = select, criterion = criterion, nRepeats = 1),
      error = skip_singular
    )
    if (!is.null(found)) record(start, found$rows - 1)
  }
} else if (peer == "od_KL") {
  for (limit in c(seconds / 10, seconds)) {
    start <- now()
    found <- od_KL(candidates, select, bin = !repeats, Phi.app = 1, crit = criterion, t.max = limit,
                   echo = FALSE, track = FALSE)
    record(start, rep(found$supp, found$w.supp) - 1)
  }
} else {
  start <- now()
  found <- od_REX(candidates, crit = criterion, eff = 0.999999, t.max = seconds, echo = FALSE, track = FALSE)
  record(start, c(found$supp - 1, found$w.supp))
}
