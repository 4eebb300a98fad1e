PYTHON ?= $(shell command -v python3.11 || echo python3)
BIN := .venv/bin
OLDEST := build/oldest-venv

.PHONY: demo test test-all test-oldest lint kernels

demo: .venv/installed
	$(BIN)/lmpc run paper --out runs/demo
	$(BIN)/lmpc run cart-pole-encoders --out runs/cart-pole
	$(BIN)/lmpc report runs/cart-pole
	$(BIN)/lmpc export runs/cart-pole --out runs/cart-pole/c

# Tests that wait for Ray leave a core idle, which a third process fills. An idle BLAS thread is
# told to sleep at once, since its spinning would take that core back.
test: CASES := -m 'not exhaustive'
test test-all: .venv/installed
	$(MAKE) --no-print-directory -j 2 lint kernels
	OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -n 3 --dist loadgroup $(CASES)

# Otherwise each test process would compile them for itself.
kernels: .venv/installed
	rm -rf build/kernels
	$(BIN)/lmpc run paper --iterations 2 --workers 0 --out build/kernels/paper > /dev/null
	$(BIN)/lmpc run cart-pole --workers 0 --out build/kernels/cart-pole > /dev/null
	$(BIN)/lmpc run cart-pole --set learning.margins=sampled -R 20 -M 20 --workers 0 \
		--out build/kernels/sampled > /dev/null

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/pytest -n 2 --dist loadgroup

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The default editable mode loses to any folder named lmpc_dist in the working directory.
# pip would compile bytecode on one core, and for the libraries' own tests too.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]' \
		--config-settings editable_mode=compat
	$(BIN)/python -m compileall -q -j 0 -x '/site-packages/.*/tests/' .venv/lib lmpc_dist
	touch $@

$(OLDEST)/installed: pyproject.toml scripts/oldest_versions.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(PYTHON) scripts/oldest_versions.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install --quiet --no-compile --constraint $(OLDEST)/constraints.txt \
		--editable '.[dev]' --config-settings editable_mode=compat
	touch $@
