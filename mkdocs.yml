site_name: mnemo-agents
site_description: The transaction layer for LangGraph agents
strict: true
exclude_docs: |
  /site/*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The theme's own fonts would come from the network.
  icon:
    logo: material/gate
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal

extra_css:
  - site/manual.css

markdown_extensions:
  - pymdownx.highlight:
      extend_pygments_lang:
        - { name: output, lang: text }
      pygments_lang_class: true
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search:
      separator: '[\s\-.,:()\[\]`"/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: table
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: false
            show_source: false

hooks:
  - docs/site/api_pages.py
  - docs/site/command_pages.py
  - docs/site/offline_search.py
  - docs/site/project_pages.py

nav:
  - Start:
      - index.md
      - quickstart.md
      - ideas.md
      - glossary.md
  - How to:
      - how-to/gate-a-tool-loop.md
      - how-to/cap-spending.md
      - how-to/approve-in-chat.md
      - how-to/undo-a-run.md
      - how-to/stop-an-agent.md
      - how-to/settle-a-doubt.md
      - how-to/erase-a-customer.md
      - how-to/test-a-policy.md
      - how-to/try-a-policy.md
      - how-to/change-a-policy.md
      - how-to/deploy-on-langgraph-server.md
      - how-to/deploy-in-fastapi.md
      - how-to/upgrade.md
  - Topics:
      - Rules:
          - policy.md
          - sources.md
          - machines.md
          - contracts.md
      - Agents:
          - graphs.md
          - functions.md
          - stacks.md
          - proxy.md
      - Effects:
          - effects.md
          - undo.md
      - People:
          - people.md
          - events.md
          - inbox.md
      - Data:
          - log.md
          - exploring.md
          - tracing.md
          - secrets.md
          - personal-data.md
      - Production:
          - databases.md
          - deployment.md
          - engines.md
      - Research:
          - replay.md
          - pilots.md
          - examples.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/reasons.md
      - reference/limits.md
  - Project:
      - CHANGELOG.md
      - benchmarks.md
      - architecture.md
      - CONTRIBUTING.md
      - SECURITY.md
