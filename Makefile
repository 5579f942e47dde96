# Each target sets up what it needs; see docs/install.md.
PYTHON ?= python3
RANKS ?= 1 2 3
RUN = .venv/run

.PHONY: demo test lint setup

demo: setup
	$(RUN) python demos/machine_assembly.py

test: setup
	@set -e; for n in $(RANKS); do \
		echo "== $$n rank(s)"; \
		$(RUN) mpiexec -n $$n python -m pytest -q; \
	done

lint:
	@$(PYTHON) scripts/setup_environment.py lint
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy
	$(RUN) hadolint docker/Dockerfile

setup:
	@$(PYTHON) scripts/setup_environment.py
