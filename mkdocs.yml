site_name: labox-orm
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Start: [quickstart.md, existing-application.md, concepts.md]
  - Use:
      - entities.md
      - pydantic.md
      - files-and-streams.md
      - web.md
      - small-values.md
      - derived-columns.md
      - querying.md
      - validation-and-dumps.md
      - async.md
      - admin.md
      - works-with.md
      - serializers.md
      - storages.md
  - Operate: [migrations.md, changing-classes.md, rewrite.md, production.md, command-line.md]
  - Look up:
      - glossary.md
      - guarantees.md
      - format.md
      - format-values.md
      - architecture.md
      - performance.md
      - reference.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^(stored|repeatable|from_source|stands_in|for_saving|check_annotation)$"]
            inherited_members: [ok, problems]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            show_signature_annotations: true
