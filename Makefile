PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LIBRARIES := libsuitesparse-dev libopenblas-dev g++
PLAIN := $(addprefix tests/,core io linalg storage test_libraries.py test_own_terms.py test_pinned.py)
PLAIN += $(addprefix tests/,inference/test_laplace.py posterior/test_same_everywhere.py)
LOWEST := $(addprefix tests/,plain_lanes.py test_libraries.py test_pinned.py mean io)

QUICK := $(addprefix tests/,core/test_block.py core/test_grid_design.py core/test_points.py parameters)
QUICK += $(addprefix tests/,linalg/test_cholesky.py history/test_shapes.py inference/test_laplace.py)

.PHONY: demo docs test test-quick lint test-docs test-reference test-plain test-lowest

demo: $(VENV)/.installed
	$(BIN)/lgcp-spde demo --overwrite

# One thread for each test process, since there is a process for each core.
test: $(VENV)/.installed
	LGCP_SPDE_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m "not reference and not manual"

# The core of the numerics, in under a minute.
test-quick: $(VENV)/.installed
	LGCP_SPDE_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m "not reference" $(QUICK)

# The site, in site/. A warning is an error.
docs: $(VENV)/.installed
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

# Every code block of the manual, and every example in the reference.
test-docs: $(VENV)/.installed
	LGCP_SPDE_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m manual

# The long tests: fits to the reference data, the demo, and error rates.
test-reference: $(VENV)/.installed
	LGCP_SPDE_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m reference

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# What an install without extras gives: no CHOLMOD. It runs the tests of the factorisation, and of
# reading and saving. The install is editable, so it finds the loops that `make test` compiled.
test-plain:
	$(PYTHON) -m venv --clear .venv-plain
	.venv-plain/bin/pip install -q -e . hypothesis pytest pytest-xdist
	LGCP_SPDE_THREADS=1 .venv-plain/bin/pytest -q -n auto --dist worksteal -m "not reference and not manual" $(PLAIN)

# A short run with every dependency at its lower bound. Those have no wheels past Python 3.11.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py >.venv-lowest/lowest.txt
	.venv-lowest/bin/pip install -q . -c .venv-lowest/lowest.txt hypothesis pytest pytest-xdist
	LGCP_SPDE_THREADS=1 .venv-lowest/bin/pytest -q -n auto --dist worksteal $(LOWEST)

$(VENV)/.installed: pyproject.toml
	@if dpkg -s $(LIBRARIES) >/dev/null 2>&1; then :; \
	elif [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq; \
		DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $(LIBRARIES) >/dev/null \
			|| echo "Could not install $(LIBRARIES). Going on without."; \
	else \
		echo "For CHOLMOD, on Debian or Ubuntu: sudo apt-get install $(LIBRARIES)"; \
	fi
	@if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null && ! $(PYTHON) -c \
		"import ensurepip, os, sysconfig; os.stat(sysconfig.get_path('include') + '/Python.h')" \
		2>/dev/null; then \
		apt-get update -qq; \
		DEBIAN_FRONTEND=noninteractive apt-get install -y -qq python3-venv python3-dev >/dev/null; \
	fi
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e ".[dev,docs]"
	@$(BIN)/pip install -q -e ".[cholmod]" >$(VENV)/cholmod.log 2>&1 \
		|| echo "scikit-sparse did not build (see $(VENV)/cholmod.log). Going on without it."
	@touch $@
