# Time R's glm with a log link, on doubles that are stored by column with y first. Prints the seconds.
#     Rscript time_glm.R FILE COLUMNS FAMILY
given <- commandArgs(TRUE)
rows <- data.frame(matrix(readBin(given[1], "double", file.size(given[1]) / 8), ncol = as.integer(given[2])))
family <- if (given[3] == "gamma") Gamma("log") else quasipoisson()
cat(system.time(glm(X1 ~ ., family, rows))[["elapsed"]])
