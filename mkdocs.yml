# `mkdocs serve` shows the manual, and `mkdocs build` writes it to site/. Both need the extra `dev`.
site_name: torchmlpf
site_description: Multilevel particle filters for stochastic differential equations, in PyTorch
use_directory_urls: false # so that the site also opens from a folder

theme:
  name: readthedocs
  highlightjs: false # it would come from another host
  navigation_depth: 2
extra_css: [theme/style.css]

nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - choosing.md
  - Case studies:
      - studies/theophylline.md
      - studies/heston.md
      - studies/outbreak.md
  - Tasks:
      - models.md
      - data.md
      - filters.md
      - fitting.md
      - checking.md
      - smoothing.md
      - mcmc.md
      - batches.md
      - gradients.md
      - streams.md
      - jumps.md
      - paths.md
      - ensembles.md
      - devices.md
  - Reference:
      - reference.md
      - limits.md
      - rules.md
      - accuracy.md
      - guides.md
      - formats.md
      - performance.md
      - papers.md
      - architecture.md

hooks: [docs/theme/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /repository/
watch: [README.md, examples, torchmlpf]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/theme/hooks.py:Tables]
            docstring_style: null
            filters: ["!^_"]
            members_order: source
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_labels: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
