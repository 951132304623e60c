# The hooks use the project's own environment, so that they run the versions in constraints.txt.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^bigtrace/
        pass_filenames: false
      - id: lint-imports
        name: layers and cycles
        entry: .venv/bin/lint-imports --no-logo
        language: system
        files: ^bigtrace/
        pass_filenames: false
