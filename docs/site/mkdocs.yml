# From the repository's root: mkdocs serve -f docs/site/mkdocs.yml
site_name: torchsens
docs_dir: ..
site_dir: ../../build/site
exclude_docs: /site/
validation:
  omitted_files: warn
  anchors: warn

theme: readthedocs

markdown_extensions:
  - toc: { permalink: true }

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

nav:
  - index.md
  - tutorial.md
  - The three jobs:
      - curves.md
      - fitting.md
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
  - Background:
      - method.md
      - paper.md
      - benchmarks.md
      - architecture.md
      - decisions.md
