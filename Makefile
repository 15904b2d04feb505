PYTHON ?= python3
VENV ?= .venv
TOOLS := build/tools
BIN := $(abspath $(VENV))/bin
SOURCES := pyproject.toml $(shell find csrc torch_skewexp -type f -not -name '*.pyc')
CXX_FILES := $(shell find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu')
# What to install: the checkout, or a wheel made from it.
PACKAGE ?= .
INSTALL ?= $(BIN)/pip install --quiet
CMAKE = PATH="$(BIN):$$PATH" cmake
CONFIGURE = $(CMAKE) -S csrc -DSKEWEXP_CUDA=OFF -DSKEWEXP_WERROR=ON --log-level=WARNING
JOBS := $(shell getconf _NPROCESSORS_ONLN)

.PHONY: demo test oldest lint sanitize cuda12 clang arm cross wheel docs benchmark figures report

demo: $(VENV)/installed $(VENV)/extra-demo
	$(BIN)/python examples/digits.py

# `pytest`, not `python -m pytest`, which would test the checkout in place of what is installed.
test: $(VENV)/installed $(VENV)/extra-test
	$(CONFIGURE) -B build/emulated -DCMAKE_BUILD_TYPE=Release
	$(CMAKE) --build build/emulated --target skewexp_emulated
	SKEWEXP_EMULATED=$(abspath build/emulated/libskewexp_emulated.so) $(BIN)/pytest -n auto $(ARGS)

# The tests that lean most on PyTorch's insides, on the oldest release that we support.
OLDEST := build/oldest
OLDEST_TESTS := compat/test_private_names.py integration/test_exported.py integration/test_training_modes.py \
	nn/test_cached.py nn/test_cached_invisible.py nn/test_checkpoints.py optim/test_states.py \
	functions/test_interface.py compat/test_precision_and_caches.py integration/test_compile.py \
	optim/test_without_host_sync.py

oldest: $(OLDEST)/installed
	$(OLDEST)/bin/pytest -n auto $(addprefix tests/,$(OLDEST_TESTS)) \
		-k "not (onnx or compiled_without or mixed or plain_import or inductor)" $(ARGS)

$(OLDEST)/installed: $(SOURCES) | $(VENV)/pyvenv.cfg
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST)/bin/python --reinstall-package torch-skewexp \
		"torch==2.10.*" $(PACKAGE) pytest pytest-xdist scipy mpmath threadpoolctl
	touch $@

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

# Builds the CUDA library with the oldest toolkit that conda-forge has. It needs micromamba.
cuda12:
	test -x build/toolkit12/bin/nvcc || micromamba create --yes --quiet --prefix $(abspath build/toolkit12) \
		--override-channels --channel conda-forge cuda-nvcc-impl=12.0 cuda-cudart-static=12.0 cuda-cudart-dev=12.0
	build/toolkit12/bin/nvcc --version | grep 'release 12.0'
	TORCH_CUDA_ARCH_LIST=8.0+PTX $(CMAKE) -S csrc -B build/cuda12 -DSKEWEXP_WERROR=ON \
		-DNVCC=$(abspath build/toolkit12/bin/nvcc)
	$(CMAKE) --build build/cuda12 --target skewexp_cuda

# $(call exercise,name,options of CMake,emulator,suffix) builds the CPU library, and tests it.
define exercise
$(CONFIGURE) -B build/$(1) -DCMAKE_BUILD_TYPE=Release $(2)
$(CMAKE) --build build/$(1) -j $(JOBS) --target skewexp_cpu exercise_cpu
$(3) build/$(1)/exercise_cpu$(4)
endef

clang:
	$(call exercise,clang,-DCMAKE_CXX_COMPILER=clang++ -DSKEWEXP_PORTABLE=ON)

# Debian: g++-aarch64-linux-gnu and qemu-user.
arm:
	$(call exercise,arm,-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++,\
		qemu-aarch64 -L /usr/aarch64-linux-gnu)

# Windows is built and run, and macOS linked. Debian: g++-mingw-w64-x86-64-posix and wine.
cross: $(TOOLS)/installed
	$(call exercise,windows,-DCMAKE_SYSTEM_NAME=Windows \
		-DCMAKE_CXX_COMPILER=x86_64-w64-mingw32-g++-posix,WINEDEBUG=-all wine,.exe)
	$(TOOLS)/bin/pip install --quiet ziglang
	$(TOOLS)/bin/python -m ziglang c++ -target aarch64-macos -std=c++17 -O2 -Wall -Wextra -Werror \
		-shared -fvisibility=hidden -I csrc -DSKEWEXP_TARGET=baseline -DSKEWEXP_BEST=0 \
		csrc/cpu/*.cpp -o build/libskewexp_macos.so

# An sdist, and from it a manylinux wheel for every x86 processor and every GPU, in dist/.
wheel: $(TOOLS)/installed
	rm -rf build/dist dist
	TORCH_CUDA_ARCH_LIST=$${TORCH_CUDA_ARCH_LIST:-All} $(TOOLS)/bin/python -m build --outdir build/dist \
		-C cmake.define.SKEWEXP_PORTABLE=ON -C cmake.define.SKEWEXP_WERROR=ON
	PATH="$(abspath $(TOOLS))/bin:$$PATH" auditwheel repair --wheel-dir dist build/dist/*.whl
	cp build/dist/*.tar.gz dist

docs: $(VENV)/extra-docs
	PATH="$(BIN):$$PATH" mkdocs build

benchmark: $(VENV)/installed
	$(BIN)/python benchmarks/expm.py $(ARGS)

# Runs the benchmarks that the manual names, and writes their tables and plots into it.
figures: $(VENV)/installed $(VENV)/extra-benchmarks $(VENV)/extra-examples
	$(BIN)/python benchmarks/figures.py $(ARGS)

report: $(VENV)/installed
	$(BIN)/python benchmarks/report.py $(ARGS)

$(TOOLS)/installed:
	$(PYTHON) -m venv $(TOOLS)
	$(TOOLS)/bin/pip install --quiet build auditwheel patchelf
	touch $@

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(VENV)/pyvenv.cfg
	$(INSTALL) $(PACKAGE)
	touch $@

# The requirement names the package just installed, so pip fetches only what the extra adds.
$(VENV)/extra-%: pyproject.toml | $(VENV)/installed
	$(INSTALL) "torch-skewexp[$*]"
	touch $@
