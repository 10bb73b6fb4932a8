PYTHON ?= python3
# The versions to develop against. With PINS= empty, pip takes the newest.
PINS ?= constraints.txt
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
QUICK := tests/engine tests/released tests/test_cases*.py tests/test_options.py tests/runtime/test_platforms.py

.PHONY: demo check quick test coverage lowest newest pins bench validity compare reproduce docs clean

# A pipe would get every row, so there the table is cut short.
DEMO := $(BIN)/eccf trends sample_data/visium --modules 4 --plot tissue.png
demo: .venv/demo
	@if [ -t 1 ]; then $(DEMO); else table=$$($(DEMO)) && echo "$$table" | head -n 11; fi

check: .venv/test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The formulas, the released results, the awkward cases and the interfaces.
quick: check
	$(PYTEST) $(QUICK)

test: check
	$(BIN)/mkdocs build --strict --quiet
	$(PYTEST)

coverage: .venv/test
	$(PYTEST) --cov --cov-report term --cov-report html

# The tests on the lowest versions that pyproject.toml allows, in an environment of its own.
lowest: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet --resolution lowest-direct --extra all --extra pgen --no-deps \
		--only-binary :all: --no-binary biom-format --python $(BIN)/python -o .venv/lowest.txt pyproject.toml
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --editable '.[all]' --group test --constraint .venv/lowest.txt
	$(subst $(BIN),.venv/lowest/bin,$(PYTEST)) $(ONLY)

# The quick tests on the newest versions, in an environment of their own.
newest: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(or $(NEWEST_PYTHON),$(BIN)/python) .venv/newest
	$(BIN)/uv pip install --quiet --python .venv/newest --editable '.[all]' --group test
	$(subst $(BIN),.venv/newest/bin,$(PYTEST)) $(QUICK)

# Move every pin to the newest version. The groups are resolved together, so that they agree.
pins: clean
	$(MAKE) $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[all]' --group test --group bench
	$(BIN)/pip list --format freeze --exclude-editable --exclude pip --exclude setuptools > constraints.txt

# ONLY names some of the benchmarks or experiments: make bench ONLY="screen kanova"
bench: .venv/bench
	$(BIN)/python -m benchmarks $(ONLY)

validity: .venv/bench
	for part in $(or $(ONLY),power level replicates survival counts confounding visits genotypes positions spreads trust pairs); do \
		$(BIN)/python -m benchmarks.$$part || exit; done

compare: .venv/bench
	$(BIN)/python -m benchmarks.compare $(ONLY)

reproduce: .venv/bench
	$(if $(filter-out select,$(or $(ONLY),all)),$(BIN)/python -m benchmarks.reproduce $(filter-out select,$(ONLY)))
	$(if $(filter select,$(or $(ONLY),select)),$(BIN)/python -m benchmarks.panels)

# The generated page and figures, and then the manual as a site, in site/.
docs: .venv/test
	$(BIN)/python docs/make_reference.py > docs/reference.md
	$(BIN)/python docs/make_figures.py
	$(BIN)/mkdocs build --strict

clean:
	rm -rf .venv results site tissue.png

$(BIN)/pip:
	@echo "Making a Python environment in .venv."
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet 'pip>=25.1'

.venv/demo: pyproject.toml | $(BIN)/pip
	@echo "Installing eccf and its libraries. This takes a minute or two, once."
	$(BIN)/pip install --quiet --editable '.[plots]'
	@touch $@

.venv/test .venv/bench: pyproject.toml $(PINS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[all]' --group $(@F) $(addprefix --constraint ,$(PINS))
	@touch $@
