# Each target sets up what it needs; see docs/install.md.
PYTHON ?= python3
RANKS ?= 1 2 3
COMPLEX_TESTS ?= tests/problems/test_complex_scalars.py tests/mortar/test_mapped_ties.py \
	tests/mortar/test_interface_forms.py
RUN = .venv/run

.PHONY: demo test test-complex test-conda lint docs setup

demo: setup
	$(RUN) python demos/machine_assembly.py

# MPICH spins while it waits, which stalls a run with more ranks than cores.
test test-complex: export MPIR_CVAR_CH4_PROGRESS_THROTTLE = 1
test test-complex: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT = 50
test: setup
	@set -e; for n in $(RANKS); do \
		echo "== $$n rank(s)"; \
		if [ $$n = 1 ]; then $(RUN) python -m pytest -q --numprocesses 2 --dist worksteal; \
		else $(RUN) mpiexec -n $$n python -m pytest -q; fi; \
	done

# The tests in which the type of the scalars matters most, on the complex wheels.
test-complex:
	@$(PYTHON) scripts/setup_environment.py --complex
	.venv-complex/run mpiexec -n 2 python -m pytest -q $(COMPLEX_TESTS)

# Every case on two ranks, with conda-forge's DOLFINx and Open MPI.
test-conda: export OMPI_ALLOW_RUN_AS_ROOT = 1
test-conda: export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
test-conda: export OMPI_MCA_btl = self,sm
test-conda:
	@$(PYTHON) scripts/setup_environment.py --conda
	.venv-conda/run mpiexec -n 2 python -m pytest -q --all-cases

lint:
	@$(PYTHON) scripts/setup_environment.py lint
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy
	$(RUN) lint-imports --no-cache
	$(RUN) hadolint docker/Dockerfile

docs:
	@$(PYTHON) scripts/setup_environment.py docs
	$(RUN) python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "The manual is in build/docs/index.html"

setup:
	@$(PYTHON) scripts/setup_environment.py
