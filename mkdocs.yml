site_name: torch-skewexp
site_description: Keeps PyTorch weights exactly orthogonal while they train
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [style.css]

nav:
  - Start:
      - index.md
      - installing.md
      - recipes.md
      - examples.md
  - Using it:
      - optimizers.md
      - layers.md
      - fine_tuning.md
      - functions.md
      - frames.md
      - checkpoints.md
      - composition.md
      - backends.md
      - gpus.md
      - reference.md
  - Background:
      - accuracy.md
      - performance.md
      - mathematics.md
  - Contributing:
      - architecture.md
      - testing.md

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
          options:
            allow_inspection: false
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
