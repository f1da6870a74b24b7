# From the repository's root: mkdocs serve -f docs/site/mkdocs.yml
site_name: torchsens
docs_dir: ..
site_dir: ../../build/site
exclude_docs: |
  /site/*
  !/site/manual.css
validation:
  omitted_files: warn
  anchors: warn

# Code and formulas are typeset during the build, so the pages load nothing from the network.
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site/manual.css]
hooks: [formulas.py]

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            # No private names, nor the methods by which a stepper or an estimator is run.
            filters: ["!^_", "!^(answer|flow|limit|noise)$"]

nav:
  - index.md
  - Sensitivities:
      - tutorial.md
      - curves.md
  - Fitting:
      - fitting.md
  - Training loops:
      - calibration.md
  - Guides:
      - choosing.md
      - models.md
      - counts.md
      - delays.md
      - statistics.md
      - clusters.md
      - tensorboard.md
  - Reference:
      - reference.md
      - interface.md
      - messages.md
  - Method:
      - method.md
      - paper.md
  - Benchmarks:
      - benchmarks.md
  - Development:
      - architecture.md
      - decisions.md
