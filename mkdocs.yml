site_name: eccf
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start:
      - index.md
      - coming-from.md
  - Walk-throughs:
      - rna-seq.md
      - bulk.md
      - single-cell.md
      - microbiome.md
      - survival.md
      - recipes.md
  - Commands:
      - trends.md
      - spread.md
      - diff.md
      - enrich.md
      - screen.md
      - markers.md
      - test.md
      - kanova.md
      - select.md
      - papers.md
  - Topics:
      - designs.md
      - counts.md
      - formats.md
      - clusters.md
  - Measurements:
      - comparison.md
      - validity.md
      - benchmarks.md
      - reproduction.md
  - Reference:
      - reference.md
      - python.md
      - methods.md
      - references.md
      - architecture.md
      - changelog.md
