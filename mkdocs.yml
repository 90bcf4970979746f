site_name: jaxfish
site_description: Optimal quotas for fisheries of several interacting species, in JAX
use_directory_urls: false  # so that site/index.html opens from a disk, though without search

theme:
  name: material
  font: false
  palette:
    primary: blue grey
    accent: deep orange
  icon:
    logo: material/fish
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
extra_css: [style.css]

hooks: [scripts/manual/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/manual/fields.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_symbol_type_toc: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            line_length: 88
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              returns_named_value: false
              returns_multiple_items: false

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Start: index.md
  - Quotas from a model:
      - solving.md
      - uncertainty.md
      - field.md
      - accuracy.md
      - failures.md
  - Quotas from your data:
      - state_space.md
      - catch_at_age.md
      - assessment.md
      - calibration.md
  - Testing rules:
      - own_stock.md
      - simulator.md
      - observed_sea.md
      - fleets.md
  - Background:
      - method.md
      - names.md
      - models.md
      - corrections.md
  - Running it:
      - commands.md
      - files.md
      - waiting.md
      - devices.md
      - performance.md
      - changelog.md
  - API:
      - All names: api.md
      - api/jaxfish.md
      - api/models.md
      - api/calibration.md
      - api/assessment.md
      - api/ecosystem.md
      - api/management.md
      - api/io.md
      - api/plot.md
  - Changing it:
      - contributing.md
      - architecture.md
