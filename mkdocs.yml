site_name: torchsde-ua
site_description: torchsde methods for SDEs with a fast oscillating drift
exclude_docs: |
  /hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, examples, torchsde_ua]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Overview: overview.md
  - Basics:
      - choosing.md
      - automatic.md
      - usage.md
      - sharp-bits.md
      - training.md
      - expectations.md
      - passage.md
  - Examples:
      - gallery.md
      - "Notebook: a first solve": examples/quick_start.md
      - "Notebook: a first fit": examples/training.md
  - Advanced:
      - signals.md
      - oscillators.md
      - collocation.md
      - strong-drives.md
      - torch-code.md
      - compiling.md
  - Look up:
      - reference.md
      - troubleshooting.md
      - performance.md
  - Background:
      - mathematics.md
      - paper.md
      - architecture.md

theme:
  name: material
  font: false
  icon:
    logo: material/sine-wave
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]
extra:
  polyfills: [iframe-worker.js]  # without a file of this name, the offline plugin loads one from the network

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - offline  # so that site/index.html opens without a server
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warnings: false}  # one entry may describe several arguments
