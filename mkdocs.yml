site_name: admix
site_dir: build/site
use_directory_urls: false # so that the site opens from a disk
strict: true
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
hooks: [tools/site_pages.py]
theme: { name: readthedocs, highlightjs: false, navigation_depth: 3 }
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true # the estimators share parts of their docstrings at run time
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_", "!_request$"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Use:
      - clustering.md
      - choosing.md
      - inference.md
      - command-line.md
      - input-files.md
      - python-api.md
      - python-inputs.md
      - families.md
      - migrating.md
      - plots-and-reports.md
      - large-data.md
      - many-machines.md
      - extending.md
      - formats.md
  - Notebooks:
      - notebooks/01-first-fit.md
      - notebooks/02-em-adam-sia.md
      - notebooks/03-your-own-family-and-loss.md
      - notebooks/04-hard-to-soft.md
      - notebooks/05-minibatch-digits.md
      - notebooks/06-skew-t.md
      - notebooks/07-split-and-conquer.md
      - notebooks/08-survey-classes.md
  - Reference: [reference/estimators.md, reference/modules.md, reference/tools.md]
  - Methods:
      - methods/em.md
      - methods/sia.md
      - methods/minibatch.md
      - methods/transport.md
      - methods/skew-t.md
      - methods/split-and-conquer.md
  - Measurements:
      - results.md
      - studies/clustering.md
      - studies/inference.md
      - studies/sia.md
      - studies/minibatch.md
      - studies/skew-t.md
      - studies/split-and-conquer.md
  - Design: [architecture.md, kernel.md]
