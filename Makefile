PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
SOURCES := pyproject.toml $(shell find csrc torch_skewexp -type f -not -name '*.pyc')
CXX_FILES := $(shell find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu')
# What to install: the checkout, or a wheel made from it.
PACKAGE ?= .
CMAKE = PATH="$(BIN):$$PATH" cmake
CONFIGURE = $(CMAKE) -S csrc -DSKEWEXP_CUDA=OFF -DSKEWEXP_WERROR=ON --log-level=WARNING
JOBS := $(shell getconf _NPROCESSORS_ONLN)

.PHONY: demo test lint sanitize benchmark report

demo: $(VENV)/installed $(VENV)/extra-demo
	$(BIN)/python examples/digits.py

# `pytest`, not `python -m pytest`, which would import the checkout in place of what is installed.
test: $(VENV)/installed $(VENV)/extra-test
	$(CONFIGURE) -B build/emulated -DCMAKE_BUILD_TYPE=Release
	$(CMAKE) --build build/emulated --target skewexp_emulated
	SKEWEXP_EMULATED=$(abspath build/emulated/libskewexp_emulated.so) $(BIN)/pytest -n auto $(ARGS)

lint: $(VENV)/extra-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run -Werror $(CXX_FILES)

sanitize:
	$(CONFIGURE) -B build/address \
		-DCMAKE_CXX_FLAGS="-g1 -fsanitize=address,undefined -fno-sanitize-recover=all"
	$(CMAKE) --build build/address -j $(JOBS) --target exercise_cpu exercise_cuda
	build/address/exercise_cpu
	build/address/exercise_cuda
	$(CONFIGURE) -B build/thread -DCMAKE_CXX_FLAGS="-g1 -fsanitize=thread"
	$(CMAKE) --build build/thread -j $(JOBS) --target exercise_cuda
	build/thread/exercise_cuda

benchmark: $(VENV)/installed
	$(BIN)/python benchmarks/expm.py $(ARGS)

report: $(VENV)/installed
	$(BIN)/python benchmarks/report.py $(ARGS)

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet $(PACKAGE)
	touch $@

# The requirement names the package just installed, so pip fetches only what the extra adds.
$(VENV)/extra-%: pyproject.toml | $(VENV)/installed
	$(BIN)/pip install --quiet "torch-skewexp[$*]"
	touch $@
