PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test bench reproduce docs clean

demo: .venv/demo
	@$(BIN)/eccf screen sample_data/leukemia.tsv.gz -s sample_data/leukemia_samples.tsv -y lineage

test: .venv/test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# ONLY names some of the benchmarks or experiments: make bench ONLY="screen kanova"
bench: .venv/bench
	$(BIN)/python -m benchmarks $(ONLY)

reproduce: .venv/bench
	$(BIN)/python -m benchmarks.reproduce $(ONLY)

docs: .venv/demo
	$(BIN)/python docs/make_reference.py > docs/reference.md

clean:
	rm -rf .venv results

$(BIN)/pip:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet 'pip>=25.1'

.venv/demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[plots]'
	@touch $@

.venv/test .venv/bench: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[all]' --group $(@F)
	@touch $@
