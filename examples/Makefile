# A screen in four shards. From the project's folder: make -f examples/Makefile -j 4

MATRIX ?= sample_data/leukemia.tsv.gz
SHEET ?= sample_data/leukemia_samples.tsv
RESPONSE ?= lineage
SHARDS := 1 2 3 4

results/ranked.tsv: $(SHARDS:%=results/shard%.parquet)
	eccf merge $^ -o $@

results/shard%.parquet: $(MATRIX) $(SHEET)
	mkdir -p $(@D)
	eccf screen $(MATRIX) -s $(SHEET) -y $(RESPONSE) --shard $*/$(words $(SHARDS)) --threads 1 -o $@
