"""What sets each text format apart from a plain table. A new format is one more entry here.

Every pattern is matched whole, ignoring case. A lab's variant of a format needs no entry as long as
its extra columns hold text or have one of the usual names.
"""

import re
from dataclasses import dataclass

# Columns of numbers that describe a feature. Columns of text need no listing.
ANNOTATION_NAMES = (
    r"#?(chr|chrom|chromosome|seqnames?|contig)|start|end|stop|strand|pos|position|bp|\(c\)m|width"
    r"|((gene|exon|transcript|eff|effective)[ _.]?)?len(gth)?|gc([ _.]?content)?"
    r"|(entrez|ncbi|tax|gene|hgnc|probe).*ids?|entrez([ _.]?gene)?|taxonomy|confidence"
    r"|description|(gene[ _.]?)?(name|symbol)|gene"
    r"|[pq][ _.-]?val(ue)?|fdr|p[ _.]?adj|adj[ _.]p[ _.]val|log2?[ _.]?f(old)?[ _.]?c(hange)?"
    r"|basemean|aveexpr|logcpm|lfcse|(grand |row[ _.]?)?(total|sum|mean)"
)
# Rows that count reads which were given to no feature, or that add up the others.
TOTAL = "(grand )?total"
SUMMARY_ROWS = (
    r"(__)?(no_feature|ambiguous|too_low_aqual|not_aligned|alignment_not_unique)"
    rf"|n_(unmapped|multimapping|nofeature|ambiguous)|{TOTAL}"
)


@dataclass(frozen=True)
class Description:
    name: str
    header: str = ".*"  # the first cells of the header, joined by tabs
    id_column: str | None = None  # by default the first
    annotation: str | None = None  # further columns that are not measurements
    samples: tuple[str, ...] = ()  # the first to match picks the columns; group 1 is the id
    kept_annotation: str = ".*"
    flagged_out: str | None = None  # a `+` in such a column drops the row
    dropped_ids: str | None = None
    last_feature: str | None = None  # with a sample a row, the columns after it are annotation
    stacked_by: str | None = None  # a column that tells apart several tables, of which one is read
    zero_is_missing: bool = False
    genotypes: bool = False
    samples_in_rows: bool | None = False
    refusal: str | None = None  # why one sample's file is no matrix
    value: str | None = None  # its column to read, when a folder has such a file for each sample


_TAXON = r"[^\t]*(__|;)[^\t]*|unassigned|bacteria|archaea|eukaryota"

PLAIN = Description("table", samples_in_rows=None)
STEPPED = Description("table with several header rows")
GCT = Description("GCT")
GEO = Description("GEO series matrix")
DESCRIPTIONS = (
    Description(
        "featureCounts",
        r"geneid\tchr\tstart\tend\t.*",
        kept_annotation="(?!start|end|chr|strand).*",
    ),
    Description("RSEM merge", r"(gene|transcript)_id\t(transcript_id\(s\)|gene_id)\t(?!length).*"),
    Description("Salmon merge", r"(gene_id\tgene_name|tx\tgene_id)\t(?!gene_type\tunstranded).*"),
    Description(
        "cBioPortal matrix", r"(hugo_symbol|entrez_gene_id)\t.*", annotation="cytoband|locus id"
    ),
    Description("BIOM table", r"#otu ?id\t.*"),
    Description("MetaPhlAn table", r"#?clade_name\t.*", annotation="ncbi_tax_id|clade_taxid"),
    Description(
        "QTL phenotype BED",
        r"#?chr\w*\t\w*start\t\w*end\t.*",
        id_column=r"(?!#?chr|\w*start$|\w*end$).*",
        annotation=r"#?chr\w*|\w*start|\w*end|gid|score",
    ),
    Description(
        "PLINK .traw",
        r"chr\tsnp\t\(c\)m\tpos\t.*",
        id_column="snp",
        annotation="counted|alt",
        genotypes=True,
    ),
    Description(
        "PLINK .raw",
        r"#?fid\tiid\tpat\tmat\tsex\t.*",
        id_column="iid",
        annotation="#?fid|pat|mat|sex|phenotype",
        genotypes=True,
        samples_in_rows=True,
    ),
    Description(
        "MaxQuant protein groups",
        r"protein[ .]ids\tmajority[ .]protein[ .]ids\t.*",
        samples=(
            r"lfq[ .]intensity[ .](.+)",
            r"reporter intensity corrected (.+)",
            r"intensity[ .](.+)",
        ),
        kept_annotation="(gene|protein)[ .]names",
        flagged_out="reverse|decoy|(potential[ .])?contaminant|only[ .]identified[ .]by[ .]site",
        zero_is_missing=True,
    ),
    Description(
        "FragPipe table",
        r"(protein group\tsubgroup\t)?protein\tprotein id\tentry name\t.*"
        r"|(peptide )?sequence\t(modified sequence\t)?(prev aa|charge states)\t.*",
        id_column="protein|(peptide )?sequence",
        samples=(
            r"(.+) maxlfq (?:razor )?intensity",
            r"(.+) razor intensity",
            r"(.+)(?<! unique)(?<! total) intensity",
            r"(?!combined|summarized)(.+)(?<! unique)(?<! total) spectral count",
        ),
        kept_annotation="gene( names)?|description|protein id",
        dropped_ids="(contam|rev)_.*",
        zero_is_missing=True,
    ),
    Description(
        "Proteome Discoverer proteins",
        r"(?=(.*\t)?accession\t).*\t(sum.pep.score|coverage[^\t]*|(#|number.of).peptides)\t.*",
        id_column="accession",
        samples=tuple(
            rf"abundances?{kind}[:. ]+(F\d+(?:[:. ]+1[23]\d[NC]?)?)(?:[:,. ].*)?"
            for kind in (r"[ .(]+normali[sz]ed\)?", "", r"[ .(]+scaled\)?")
        ),
        kept_annotation="description|gene.symbol",
    ),
    Description(
        "DIA-NN matrix",
        r"protein\.group\t(protein\.ids\t)?protein\.names\tgenes\t(?!.*precursor\.id).*",
        annotation=r"n\.(proteotypic\.)?sequences",
    ),
    Description(
        "DIA-NN precursor matrix",
        r"protein\.group\t.*\tprecursor\.id\t.*",
        id_column=r"precursor\.id",
        annotation=r"proteotypic|precursor\.charge",
    ),
    Description(
        "Bracken merge",
        r"name\ttaxonomy_id\ttaxonomy_lvl\t[^\t]+_num\t.*",
        samples=(r"(.+)_num",),
        kept_annotation="taxonomy_(id|lvl)",
    ),
    Description(
        "mothur shared file",
        r"label\tgroup\tnum(otu|asv)s\t.*",
        id_column="group",
        annotation="label|num(otu|asv)s",
        stacked_by="label",
        samples_in_rows=True,
    ),
    Description(
        "QIIME 2 bar-plot export",
        rf"index\t({_TAXON})(\t.*)?",
        id_column="index",
        last_feature=_TAXON,
        samples_in_rows=True,
    ),
    Description(
        "GDC STAR counts",
        r"gene_id\tgene_name\tgene_type\tunstranded\tstranded_first\t.*",
        refusal="its columns are ways to count strands, and units",
        value="unstranded",
    ),
    Description(
        "Bracken abundance",
        r"name\ttaxonomy_id\ttaxonomy_lvl\tkraken_assigned_reads\t.*",
        refusal="its columns are reads at each step of the estimate",
        value="new_est_reads",
    ),
    Description(
        "STAR ReadsPerGene",
        r"n_unmapped(\t\d+){3}",
        refusal="its three columns are ways to count strands",
        value="unstranded",
    ),
    Description(
        "Salmon quant.sf",
        r"name\tlength\teffectivelength\ttpm\tnumreads",
        refusal="its columns are TPM and reads",
        value="NumReads",
    ),
    Description(
        "RSEM results",
        r".*\teffective_length\texpected_count\ttpm\t.*",
        refusal="its columns are counts, TPM and FPKM",
        value="expected_count",
    ),
    Description(
        "kallisto abundance",
        r"target_id\tlength\teff_length\test_counts\ttpm",
        refusal="its columns are counts and TPM",
        value="est_counts",
    ),
    Description(
        "Cufflinks",
        r"tracking_id\t.*\tfpkm\tfpkm_conf_lo\t.*",
        refusal="its columns are FPKM and the ends of its interval",
        value="FPKM",
    ),
)


def fits(pattern: str | None, text: str) -> bool:
    return (
        pattern is not None and re.fullmatch(pattern, text, re.IGNORECASE | re.DOTALL) is not None
    )


def describe(first_row: list[str]) -> Description:
    joined = "\t".join(first_row[:12]).rstrip("\t")
    return next((each for each in DESCRIPTIONS if fits(each.header, joined)), PLAIN)
