# Needs only Python 3.11 or later, and make. Each target sets up the environment that it uses.
PYTHON ?= python3
UV := .venv-tools/bin/uv
# Lets uv find the interpreters that pyenv has installed but not selected.
PYTHONS := $(subst $() ,:,$(wildcard $(or $(PYENV_ROOT),$(HOME)/.pyenv)/versions/3.1[1-9]*/bin))
FIND := PATH="$(PYTHONS):$$PATH" $(UV) venv --quiet --clear
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# Tests start many interpreters, and each would compile every module that it imports.
unexport PYTHONDONTWRITEBYTECODE
# By default the files with the fewest tests would run last, and those are the slowest.
PYTEST := -m pytest -q -n auto --dist loadfile --no-loadscope-reorder --maxprocesses 4
EXECUTE := printf '%s\n' notebooks/*.ipynb | $(ONE_THREAD) xargs -n 1 -P 2 .venv/bin/jupyter nbconvert \
	--to notebook --execute --ExecutePreprocessor.record_timing=False

.PHONY: demo test lint test-pymc6 test-pymc5 test-slow test-notebooks test-install test-oldest \
	bench bench-peers notebooks docs clean

demo: .venv/ready
	.venv/bin/python scripts/demo.py

test: $(UV)
	$(MAKE) --jobs 2 lint test-pymc6

lint: .venv/ready-to-test
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

test-pymc6: .venv/ready-to-test
	$(ONE_THREAD) .venv/bin/python $(PYTEST)

# Python 3.11 resolves to PyMC 5 and ArviZ 0. Only CI insists on having that interpreter.
test-pymc5: $(UV)
	@if [ -f .venv-pymc5/pyvenv.cfg ] || $(FIND) --python 3.11 .venv-pymc5; then \
		$(UV) pip install --quiet --python .venv-pymc5 --editable . --group test && \
		$(ONE_THREAD) .venv-pymc5/bin/python -m pytest -q -p no:cacheprovider --ignore tests/design/partitioned \
			-m "stack and not one_stack and not slow"; \
	else echo "Python 3.11 was not found, so PyMC 5 was not tested."; [ -z "$$CI" ]; fi

test-slow: .venv/ready-to-test
	$(ONE_THREAD) .venv/bin/python $(PYTEST) -m slow

test-notebooks: .venv/ready-for-docs
	$(EXECUTE) --output-dir output/notebooks

test-install: .venv/ready-to-test
	PATH="$(PYTHONS):$$PATH" UV=$(UV) .venv/bin/python -m pytest -q -m install tests/test_install.py

# Each direct dependency at its lower bound. The tools of the tests have none, so they come second.
test-oldest: $(UV)
	$(FIND) --python 3.11 .venv-oldest
	$(UV) pip install --quiet --python .venv-oldest --resolution lowest-direct --editable ".[dask]"
	$(UV) pip install --quiet --python .venv-oldest --group test
	$(ONE_THREAD) .venv-oldest/bin/python $(PYTEST) -p no:cacheprovider $(TESTS)

bench: .venv/ready
	$(ONE_THREAD) .venv/bin/python -m benchmarks $(ONLY)
	$(if $(ONLY),,$(ONE_THREAD) .venv/bin/python -m benchmarks.peers --page output/peers.md)

bench-peers: .venv/ready
	$(ONE_THREAD) .venv/bin/python -m benchmarks.peers $(ARGS)

notebooks: .venv/ready-for-docs
	$(EXECUTE) --inplace

docs: .venv/ready-for-docs
	.venv/bin/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . output/site

clean:
	rm -rf .venv .venv-* output

$(UV):
	$(PYTHON) -m venv .venv-tools
	.venv-tools/bin/python -m pip install --quiet uv

.venv/ready: pyproject.toml | $(UV)
	$(FIND) --python ">=3.12,<3.15" .venv || $(FIND) --python $(PYTHON) .venv
	$(UV) pip install --quiet --python .venv --editable .
	touch $@

.venv/ready-to-test: .venv/ready
	$(UV) pip install --quiet --python .venv --editable ".[dask,jax]" --group test
	touch $@

.venv/ready-for-docs: .venv/ready
	$(UV) pip install --quiet --python .venv --group docs
	touch $@
