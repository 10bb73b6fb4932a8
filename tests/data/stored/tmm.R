# Writes tmm.tsv: edgeR's factors for tables that the test makes by the same arithmetic.
#   Rscript tmm.R
table_of <- function(zeros) {
  i <- matrix(0:499, 500, 7)
  j <- matrix(0:6, 500, 7, byrow = TRUE)
  counts <- (i * i * 7 + i * j * 13 + j * 5) %% 41 * (1 + i %% 9) * (2 + j) + (i < 4) * j * 9000
  counts * ((i * 31 + j * j * 17 + i * j) %% 100 >= zeros)
}
factors <- sapply(c(dense = 0, sparse = 50, sparser = 85), function(z) edgeR::calcNormFactors(table_of(z)))
write.table(factors, "tmm.tsv", sep = "\t", quote = FALSE, row.names = FALSE)
