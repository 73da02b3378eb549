site_name: gpumap
site_description: Phase-space portraits from a formula
site_dir: out/site
strict: true
use_directory_urls: false  # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - index.md
      - tutorial.md
      - gallery.md
  - Worked examples:
      - worked/maps.md
      - worked/chains.md
      - worked/lorenz96.md
      - worked/ring.md
      - worked/planets.md
      - worked/published-planets.md
      - worked/galaxies.md
      - worked/accelerators.md
      - worked/transport.md
      - worked/reactions.md
      - worked/attractors.md
  - Reference:
      - run-file.md
      - tables.md
      - ensembles.md
      - units.md
      - arrays.md
      - fields.md
      - planets.md
      - forces.md
      - galaxies.md
      - sections.md
      - attractors.md
      - verdict.md
      - indicators.md
      - integrators.md
      - accuracy.md
      - command-line.md
      - figures.md
      - plan.md
      - python.md
      - api.md
      - explorer.md
      - result-file.md
      - gpu.md
      - clusters.md
  - About:
      - upgrading.md
      - performance.md
      - paper.md
      - architecture.md
      - developing.md
