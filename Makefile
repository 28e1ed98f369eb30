PYTHON ?= python3
BIN := .venv/bin
STUBS_OUT ?= .

.PHONY: install install-dev demo test test-slow lint docs stubs check-stubs bench pin

install: .venv/.installed
install-dev: .venv/.installed-dev

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dask,test]'
	$(BIN)/python -m compileall -q ffmservice simulators
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dask,test,dev]'
	touch $@

demo: install
	$(BIN)/ffm demo --out out/demo --overwrite

# A third worker fills the time that tests spend waiting for servers. Idle BLAS threads spin.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 3 --dist loadfile --no-loadscope-reorder

test: install
	$(PYTEST) -m "not slow" $(PYTEST_FLAGS)

test-slow: install
	$(PYTEST) -m slow $(PYTEST_FLAGS)

lint: install-dev check-stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint protos

docs: install-dev
	$(BIN)/mkdocs build --strict

stubs:
	PATH="$(CURDIR)/$(BIN):$$PATH" python -m grpc_tools.protoc -I protos \
		--python_out=$(STUBS_OUT) --mypy_out=quiet:$(STUBS_OUT) \
		--grpc_python_out=$(STUBS_OUT) --mypy_grpc_out=quiet:$(STUBS_OUT) \
		protos/ffmservice/v1/*.proto

check-stubs: install-dev
	fresh=$$(mktemp -d) && trap 'rm -rf "$$fresh"' EXIT && $(MAKE) -s stubs STUBS_OUT=$$fresh && \
		diff -r -x __init__.py -x __pycache__ $$fresh/ffmservice/v1 ffmservice/v1

bench: install-dev
	$(BIN)/python -m benchmarks $(ONLY)

pin: install-dev
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate pyproject.toml -o constraints.txt
