site_name: lmkit
site_description: R's lm() and glm() for Python
# So that the pages also open straight from the disk.
use_directory_urls: false
exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            inherited_members: false
            members_order: alphabetical
            separate_signature: true
            line_length: 88
            show_signature_annotations: true
            show_if_no_docstring: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - coming-from.md
      - differences.md
      - limits.md
  - Input:
      - formulas.md
      - data.md
      - files.md
      - streaming.md
  - Models:
      - lm.md
      - glm.md
      - zeros.md
      - bounded.md
      - mixed.md
      - experiments.md
      - smooths.md
      - panels.md
      - events.md
      - ridge.md
      - selection.md
      - robust.md
      - quantile.md
      - classification.md
      - ordinal.md
      - recursive.md
  - Judging a model:
      - verbs.md
      - inference.md
      - margins.md
      - collinearity.md
      - validation.md
  - Output:
      - plots.md
      - tables.md
      - report.md
      - saving.md
      - command.md
  - Numerics:
      - solvers.md
      - accuracy.md
      - performance.md
  - Reference:
      - reference/functions.md
      - reference/fits.md
      - reference/results.md
      - reference/modules.md
      - reference/errors.md
  - Development:
      - contributing.md
      - architecture.md
