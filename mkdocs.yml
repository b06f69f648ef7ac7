site_name: ibmpop
site_description: Exact simulation of individual-based populations in continuous time
# The pages link to each other when opened from disk.
use_directory_urls: false

nav:
  - A first model: index.md
  - Gallery: gallery.md
  - Writing a model:
      - Rates and curves: rates.md
      - Events: events.md
      - Interactions: interactions.md
  - Running it:
      - Populations and results: runs.md
      - Reading files: files.md
      - Tables and plots: tables.md
      - Many runs and clusters: many-runs.md
      - Randomness: randomness.md
      - Large-population limits: approximations.md
      - The Rust crate: rust.md
  - Looking up:
      - Errors and limits: limits.md
      - Coming from IBMPopSim: ibmpopsim.md
      - Reference: reference.md
  - Inside:
      - Engines: engines.md
      - Verification: verification.md
      - Performance: performance.md
      - Contributing: contributing.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [wide.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            allow_inspection: false
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  anchors: warn
  omitted_files: warn
