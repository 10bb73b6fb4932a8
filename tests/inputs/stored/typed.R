# Writes the files beside it. integer64 is bit64's class: 64-bit integers in the bits of doubles.
as64 <- function(x) structure(x * 2^-1074, class = "integer64")
ids <- 700100L + 1:6
sheet <- data.frame(group = factor(rep(c("a", "b"), 3)), seen = as.Date("2021-03-01") + 0:5, row.names = ids)
sheet$reads <- as64(5e9 + 1:6)
sheet$notes <- as.list(1:6)
saveRDS(sheet, "sheet.rds")
counts <- as64(c(1:11, 6e9))
attributes(counts) <- list(class = "integer64", dim = c(2L, 6L), dimnames = list(c("g1", "g2"), ids))
saveRDS(counts, "counts.rds")
