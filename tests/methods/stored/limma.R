# Writes the files beside it: a small simulated study, and what limma 3.54 and edgeR 3.40 make of it.
#   Rscript limma.R
library(limma)
set.seed(1)
save <- function(x, name) write.table(x, name, sep = "\t", quote = FALSE, row.names = FALSE)
sheet <- data.frame(
  sample = sprintf("s%02d", 1:12), group = factor(rep(c("A", "B", "C"), 4)),
  genotype = factor(rep(c("WT", "KO"), each = 6), c("WT", "KO")), donor = factor(rep(paste0("d", 1:4), each = 3)),
  dose = round(rlnorm(12), 2)
)
genes <- sprintf("g%03d", 1:160)
rates <- rlnorm(160, 3.5, 2) %o% runif(12, 0.5, 2) * 2^((1:160 <= 30) %o% (sheet$group == "B"))
counts <- matrix(rnbinom(length(rates), mu = rates, size = 1 / rlnorm(160, -3, 0.7)), 160, dimnames = list(genes, sheet$sample))
logs <- round(log2(counts + 8) + rnorm(length(counts), 0, 0.1), 3)
logs[runif(length(logs)) < 0.12] <- NA
save(sheet, "samples.tsv")
save(data.frame(gene = genes, counts), "counts.tsv")
save(data.frame(gene = genes, logs), "logs.tsv")

table_of <- function(name, fit, coefficient) {
  top <- topTable(fit, coefficient, Inf, sort.by = "none", confint = TRUE)
  data.frame(analysis = name, feature = rownames(top), signif(top[c("logFC", "CI.L", "CI.R", "P.Value")], 9))
}
voomed <- function(name, design, coefficient, groups, columns = 1:12) {
  y <- edgeR::DGEList(counts[, columns])
  y <- y[edgeR::filterByExpr(y, if (is.null(groups)) design, groups), , keep.lib.sizes = FALSE]
  table_of(name, eBayes(lmFit(voom(edgeR::calcNormFactors(y), design), design)), coefficient)
}
model <- function(formula, rows = 1:12) model.matrix(formula, droplevels(sheet[rows, ]))
few <- which(sheet$group != "C" & sheet$donor != "d4")
# A contrast as a coefficient, since contrasts.fit is only approximate under weights.
sheet$against <- c(A = 2, B = -1, C = -1)[sheet$group] / 3
results <- rbind(
  voomed("three against three", model(~group, few), "groupB", droplevels(sheet$group[few]), few),
  voomed("pairs", model(~ donor + group), "groupC", sheet$group),
  voomed("contrast", model(~ against + I((group == "B") - (group == "C"))), "against", sheet$group),
  voomed("interaction", model(~ group * genotype), "groupB:genotypeKO", interaction(sheet$group, sheet$genotype)),
  voomed("number", model(~dose), "dose", NULL),
  table_of("logs", eBayes(lmFit(logs, model(~ genotype + group)), trend = TRUE), "groupB")
)
save(results, "limma.tsv")

sets <- lapply(setNames(1:6, paste0("set", 1:6)), function(k) genes[seq(k * k, by = k, length.out = 24)])
writeLines(paste(names(sets), "", sapply(sets, paste, collapse = "\t"), sep = "\t"), "sets.gmt")
first <- results[results$analysis == "three against three", ]
statistic <- setNames(sign(first$logFC) * -qnorm(first$P.Value / 2), first$feature)
found <- cameraPR(statistic, ids2indices(sets, first$feature), use.ranks = TRUE, sort = FALSE)
save(data.frame(set = rownames(found), found), "camera.tsv")

# Other tests of the same fits: an F test, a threshold, another filter, and camera's own correlations.
weighted <- function(design, groups, ...) {
  y <- edgeR::DGEList(counts)
  voom(edgeR::calcNormFactors(y[edgeR::filterByExpr(y, group = groups, ...), , keep.lib.sizes = FALSE]), design)
}
p_of <- function(name, top) data.frame(analysis = name, feature = rownames(top), p = signif(top$P.Value, 9))
plain <- weighted(model(~group), sheet$group)
crossed <- weighted(model(~ group * genotype), interaction(sheet$group, sheet$genotype))
save(rbind(
  p_of("overall", topTable(eBayes(lmFit(plain)), 2:3, Inf, sort.by = "none")),
  p_of("overall interaction", topTable(eBayes(lmFit(crossed)), 5:6, Inf, sort.by = "none")),
  p_of("threshold", topTreat(treat(lmFit(plain), fc = 1.5), coef = 2, n = Inf, sort.by = "none")),
  p_of("filter", topTable(eBayes(lmFit(weighted(model(~group), sheet$group, min.count = 2))), 2, Inf, sort.by = "none"))
), "other_tests.tsv")
found <- camera(plain, ids2indices(sets, rownames(plain)), contrast = 2, inter.gene.cor = NA, use.ranks = TRUE, sort = FALSE)
save(data.frame(set = rownames(found), found), "camera_correlations.tsv")
