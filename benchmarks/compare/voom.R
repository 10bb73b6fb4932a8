# limma-voom on a table of counts, as its guide has it.
#   Rscript voom.R COUNTS SHEET 'cell_line + dex' OUTPUT
# The sheet's first column has the ids, and the last term is tested. Values that are not counts get
# the moderated test with a trend.
library(limma)
given <- commandArgs(trailingOnly = TRUE)
sheet <- read.delim(given[2], row.names = 1, stringsAsFactors = TRUE)
values <- as.matrix(read.delim(given[1], row.names = 1, check.names = FALSE)[rownames(sheet)])
model <- as.formula(paste("~", given[3]))
design <- model.matrix(model, sheet)
if (all(values == round(values))) {
  y <- edgeR::DGEList(values)
  y <- y[edgeR::filterByExpr(y, group = sheet[[tail(all.vars(model), 1)]]), , keep.lib.sizes = FALSE]
  fit <- eBayes(lmFit(voom(edgeR::calcNormFactors(y), design), design))
} else {
  fit <- eBayes(lmFit(values, design), trend = TRUE)
}
write.table(topTable(fit, ncol(design), Inf, confint = TRUE), given[4], sep = "\t", quote = FALSE)
