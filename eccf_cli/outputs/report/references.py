"""The works that a methods paragraph can cite, under the words by which it cites them."""

REFERENCES = {
    "Anders and Huber 2010": "Differential expression analysis for sequence count data. "
    "Genome Biology 11, R106.",
    "Anderson 2006": "Distance-based tests for homogeneity of multivariate dispersions. "
    "Biometrics 62, 245–253.",
    "Benjamini and Hochberg 1995": "Controlling the false discovery rate: a practical and powerful "
    "approach to multiple testing. Journal of the Royal Statistical Society B 57, 289–300.",
    "Besag and Clifford 1991": "Sequential Monte Carlo p-values. Biometrika 78, 301–304.",
    "Bolstad et al. 2003": "A comparison of normalization methods for high density "
    "oligonucleotide array data based on variance and bias. Bioinformatics 19, 185–193.",
    "Box 1954": "Some theorems on quadratic forms applied in the study of analysis of variance "
    "problems, I. Annals of Mathematical Statistics 25, 290–302.",
    "Fang et al. 2022": "Variable screening via conditional martingale difference divergence. "
    "arXiv:2206.11944.",
    "Fernández et al. 2023": "A kernel log-rank test of independence for right-censored data. "
    "Journal of the American Statistical Association 118, 925–936.",
    "Freedman and Lane 1983": "A nonstochastic interpretation of reported significance levels. "
    "Journal of Business and Economic Statistics 1, 292–298.",
    "Gretton et al. 2005": "Measuring statistical dependence with Hilbert-Schmidt norms. "
    "Algorithmic Learning Theory, Lecture Notes in Computer Science 3734, 63–77.",
    "Kazi-Aoual et al. 1995": "Refined approximations to permutation tests for multivariate "
    "inference. Computational Statistics and Data Analysis 20, 643–656.",
    "Ke 2019": "A new independence measure and its applications in high dimensional data analysis. "
    "Dissertation, University of Kentucky. doi:10.13023/etd.2019.269.",
    "Ke and Yin 2020": "Expected conditional characteristic function-based measures for testing "
    "independence. Journal of the American Statistical Association 115, 985–996.",
    "Law et al. 2014": "voom: precision weights unlock linear model analysis tools for RNA-seq "
    "read counts. Genome Biology 15, R29.",
    "Liu and Xie 2020": "Cauchy combination test: a powerful test with analytic p-value "
    "calculation "
    "under arbitrary dependency structures. Journal of the American Statistical Association 115, "
    "393–402.",
    "McCarthy and Smyth 2009": "Testing significance relative to a fold-change threshold is a "
    "TREAT. Bioinformatics 25, 765–771.",
    "Robinson and Oshlack 2010": "A scaling normalization method for differential expression "
    "analysis of RNA-seq data. Genome Biology 11, R25.",
    "Sheng and Yuan 2023": "Dimension reduction with expectation of conditional difference "
    "measure. Statistical Theory and Related Fields 7, 188–201.",
    "Smyth 2004": "Linear models and empirical Bayes methods for assessing differential expression "
    "in microarray experiments. Statistical Applications in Genetics and Molecular Biology 3, 3.",
    "Székely and Bakirov 2003": "Extremal probabilities for Gaussian quadratic forms. Probability "
    "Theory and Related Fields 126, 184–202.",
    "Székely, Rizzo and Bakirov 2007": "Measuring and testing dependence by correlation of "
    "distances. Annals of Statistics 35, 2769–2794.",
    "Wu and Smyth 2012": "Camera: a competitive gene set test accounting for inter-gene "
    "correlation. Nucleic Acids Research 40, e133.",
    "Yang, Yin and Zhang 2019": "Sufficient variable selection using independence measures for "
    "continuous response. Journal of Multivariate Analysis 173, 480–493.",
}


def cited_in(text: str) -> list[str]:
    cited = (key for key in REFERENCES if key in text or f"{key[:-5]} ({key[-4:]})" in text)
    return [f"{key[:-5]} ({key[-4:]}). {REFERENCES[key]}" for key in cited]
