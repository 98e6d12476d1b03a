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
  - Get started:
      - Overview: index.md
      - tutorial.md
      - coming-from.md
  - Give lmkit your data:
      - formulas.md
      - data.md
      - files.md
      - streaming.md
  - Fit a kind of response:
      - lm.md
      - glm.md
      - zeros.md
      - bounded.md
      - ordinal.md
      - classification.md
  - Allow for groups and time:
      - mixed.md
      - panels.md
      - events.md
      - recursive.md
  - Fit curves, or many predictors:
      - smooths.md
      - ridge.md
      - selection.md
  - Resist outliers:
      - robust.md
      - quantile.md
  - Test and interpret a fit:
      - verbs.md
      - inference.md
      - margins.md
      - experiments.md
  - Check a fit:
      - report.md
      - plots.md
      - collinearity.md
      - validation.md
  - Publish or reuse a fit:
      - tables.md
      - saving.md
      - command.md
  - Know what to expect:
      - differences.md
      - limits.md
      - accuracy.md
      - solvers.md
      - performance.md
  - Look up an argument:
      - reference/functions.md
      - reference/fits.md
      - reference/results.md
      - reference/modules.md
      - reference/errors.md
  - Change lmkit:
      - contributing.md
      - architecture.md
