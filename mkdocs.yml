site_name: ffmservice
site_dir: out/site
use_directory_urls: false  # so that the pages also open as plain files
exclude_docs: /hooks/*.py
hooks: [docs/hooks/checkout.py, docs/hooks/reference.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site asks nothing of the network
  palette: {primary: blue grey, accent: blue}
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [hooks/site.css]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., simulators]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_if_no_docstring: true
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - glossary.md
  - Plan:
      - planning.md
      - whole-scan.md
      - report.md
      - inputs.md
      - pilots.md
      - sensitivity.md
      - dose.md
      - devices.md
      - verification.md
      - cohorts.md
  - Integrate:
      - routes.md
      - api.md
      - operations.md
      - delivery.md
      - plugins.md
      - simulator.md
  - Research:
      - python.md
      - method.md
      - solving.md
  - Reference:
      - reference/commands.md
      - reference/options.md
      - reference/python.md
      - reference/grpc.md
      - formats.md
      - conventions.md
      - dicom-conformance.md
  - Validation:
      - Overview: validation/index.md
      - validation/savings.md
      - validation/devices.md
      - validation/dose.md
      - validation/sensitivity.md
      - validation/pilots.md
      - validation/engines.md
      - validation/pitch.md
      - validation/speed.md
  - Develop:
      - architecture.md
      - contributing.md
