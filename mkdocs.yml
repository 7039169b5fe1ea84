# Build with `mkdocs build`, or read with `mkdocs serve`. Both need the docs extra.
site_name: dms-torch
strict: true
use_directory_urls: false  # so that the built pages also open from a folder
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
watch: [dms_torch]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - index.md
  - Tasks:
      - real-noise.md
      - regions.md
      - movies.md
      - photographs.md
      - restoration.md
      - volumes.md
      - large-data.md
      - viewer.md
      - layer.md
      - gpu.md
      - training.md
  - Look-up:
      - python.md
      - command-line.md
      - formats.md
      - solver.md
      - reference.md
  - Background:
      - method.md
      - results.md
      - performance.md
      - contributing.md
