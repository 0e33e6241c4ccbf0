# The spatial model in R's sae, with its default tolerance:  Rscript sae.R FOLDER
if (!requireNamespace("sae", quietly = TRUE)) quit(status = 3)
setwd(commandArgs(trailingOnly = TRUE)[1])
areas <- read.csv("areas.csv")
links <- read.csv("links.csv")
w <- matrix(0, nrow(areas), nrow(areas))
w[cbind(links$row + 1, links$column + 1)] <- links$weight
seconds <- system.time(fit <- sae::mseSFH(y ~ x1 + x2, y_var, w, data = areas))[["elapsed"]]
write.table(cbind(fit$est$eblup, fit$mse), "result.csv", sep = ",", row.names = FALSE, col.names = FALSE)
write(seconds, "seconds.csv")
