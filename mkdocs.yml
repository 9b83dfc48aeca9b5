site_name: privsample_ppl
site_description: Locally private sampling from NumPyro distributions, in any dimension
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [privsample_ppl, README.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: README.md
  - Learn the terms:
      - concepts.md
      - choosing.md
  - Release:
      - distributions.md
      - posteriors.md
      - models.md
      - samples.md
      - tables.md
      - schemas.md
  - Analyse releases:
      - population.md
      - studies.md
      - devices.md
      - collector.md
      - inference.md
  - Check the results:
      - utility.md
      - diagnostics.md
      - paper.md
  - Trust the ε:
      - proofs.md
      - limits.md
  - Look up:
      - api.md
      - command.md
      - table-files.md
      - mechanism-files.md
      - numerics.md
      - performance.md
      - notebooks/README.md
  - The project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - SECURITY.md

theme:
  name: material
  font: false # Web fonts would report each reader to a third party.
  features: [content.code.copy, navigation.sections, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as on GitHub, Greek letters included.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      separator: '[\s\-.,()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [griffe_inherited_docstrings]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
