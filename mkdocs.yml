site_name: kermack
use_directory_urls: false  # so that site/index.html opens without a server; search needs one
exclude_docs: site.py
hooks: [docs/site.py]
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["^(with_(parameters|initial|interventions|closure)|without)$"]
            show_bases: false
            heading_level: 2
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            show_signature_annotations: false
markdown_extensions:
  - admonition
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - gallery.md
  - Writing a model:
      - model-language.md
      - waiting-times.md
      - scenario-files.md
      - outputs.md
  - Populations:
      - well-mixed.md
      - patches.md
      - groups.md
      - combined.md
      - households.md
      - networks.md
      - heterogeneous.md
  - Data:
      - fitting.md
      - fitting-stochastic.md
      - generation-time.md
  - Policy:
      - interventions.md
      - sweeps.md
      - control.md
      - compare.md
  - The long run:
      - seasons.md
      - cycles.md
      - strains.md
  - Stochastic models:
      - simulation.md
      - network-simulation.md
      - persistence.md
  - Reference:
      - figures.md
      - commands.md
      - api.md
      - reference.md
      - glossary.md
      - methods.md
      - limits.md
      - performance.md
      - comparison.md
      - architecture.md
