# Each target sets up what it needs in .venv. PYTHON names the interpreter: 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
KERNELS := setup.py $(shell find csrc firmext -name '*.[ch]' -o -name '*.pyx' -o -name '*.px[di]')
PLATFORM ?= manylinux_2_17_$(shell uname -m)

.PHONY: demo test lint docs bench coverage wheel build clean

demo: build
	$(BIN)/firmext demo --out demo

test: .venv/with-dev build
	$(BIN)/pytest --numprocesses auto --dist loadfile

lint: .venv/with-dev build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/with-dev
	$(BIN)/mkdocs build --strict

bench: .venv/with-bench build
	$(BIN)/pytest benchmarks --benchmark-quiet

coverage: build
	$(BIN)/python -m benchmarks.coverage

# The wheel is built from the sdist, which shows that the sdist is whole. Linux only.
wheel: .venv/for-wheels
	rm -rf dist
	$(BIN)/python -m build
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --plat $(PLATFORM) -w dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
	$(BIN)/abi3audit --strict dist/*.whl

build: .venv/built

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/built: pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/built

.venv/for-wheels: | $(BIN)/python
	$(BIN)/python -m pip install --quiet build auditwheel patchelf abi3audit
	touch $@

clean:
	rm -rf .venv build demo dist site *.egg-info
	find firmext -name '*.so' -delete
