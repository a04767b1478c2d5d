site_name: jaxrisk
site_dir: out/site
theme:
  name: material
  font: false
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: teal}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [wide.css]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_source: true, cache: false}
  - autorefs: {resolve_closest: true}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: __all__
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - questions.md
      - compiling.md
      - glossary.md
  - Risk:
      - conventions.md
      - shapes.md
      - severities.md
      - first-contact.md
      - separation.md
      - scenes.md
      - steps-and-data-sets.md
      - integrators.md
      - pytorch.md
  - Your data:
      - recordings.md
      - near-misses.md
      - commonroad.md
      - forecasting.md
      - networks-and-trackers.md
  - Planning:
      - planner.md
      - driver.md
      - driving-scenarios.md
  - Examples:
      - examples.md
      - examples/data.ipynb
      - examples/gradients.ipynb
      - examples/planning.ipynb
      - examples/paper.ipynb
  - Tools:
      - command-line.md
      - pictures.md
  - Reference:
      - api.md
      - method.md
      - benchmarks.md
      - architecture.md
