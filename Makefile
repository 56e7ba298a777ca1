# docs/installing.md describes these targets and settings.
PYTHON ?= python3
ISAS ?= baseline,avx2,avx512
WERROR ?= OFF
WORKERS ?= 2
TESTS ?=
PARSERS ?= svmlight arff delimited model
FUZZ_SECONDS ?= 180

BIN := $(CURDIR)/.venv/bin
SYSTEM_PYTHON := $(shell command -v $(PYTHON))
export PATH := $(BIN):$(PATH)
PIP := "$(BIN)/python" -m pip --quiet
UV_INSTALL := .venv/bin/uv pip install --quiet --python .venv
NATIVE := $(wildcard cpp/*/*) CMakeLists.txt pyproject.toml
KERNEL_TESTS := tests/data/test_kernels.py tests/solvers/test_sweeps.py tests/solvers/test_factored.py \
	tests/readers/test_svmlight.py tests/readers/test_delimited.py tests/readers/test_everyday_text.py

# $(call listed,TABLE,KEY) expands in the shell to that list of pyproject.toml.
listed = $$(.venv/bin/python -c 'import tomllib; \
	print(*tomllib.load(open("pyproject.toml", "rb"))["$(1)"]["$(2)"])')

# $(call in_build,NAME,CMAKE OPTIONS) compiles in build/NAME, which is kept for the next time.
in_build = SKBUILD_BUILD_DIR=build/$(1) \
	CMAKE_ARGS="-DPIANOMLR_ISAS=$(ISAS) -DPIANOMLR_WERROR=$(WERROR) $(2)"

# $(call wheel,NAME,CMAKE OPTIONS) leaves one wheel in build/NAME/dist.
wheel = rm -rf build/$(1)/dist && $(call in_build,$(1),$(2)) \
	$(PIP) wheel --no-build-isolation --no-deps --wheel-dir build/$(1)/dist .

# $(call environment,FOLDER,UV OPTIONS) is a new environment, apart from the editable install.
environment = .venv/bin/uv venv --quiet --clear --python .venv/bin/python $(1) && \
	.venv/bin/uv pip install --quiet --python $(1) $(2)

.PHONY: demo test lint format docs wheel check-wheel check-sdist check-git lowest newest \
	sanitized sanitize fuzz clang cross arm clean test-sklearn

# Only the instruction set that this machine uses is compiled.
demo: ISAS = native
demo: .venv/installed
	.venv/bin/pianomlr demo

test: .venv/tools
	.venv/bin/python -m pytest --numprocesses $(WORKERS) --dist loadfile $(TESTS)

test-sklearn: .venv/tools
	.venv/bin/python tools/sklearn_suite.py $(TESTS)

lint: .venv/tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/clang-format --dry-run --Werror cpp/*/*
	.venv/bin/mypy

format: .venv/tools
	.venv/bin/ruff format .
	.venv/bin/clang-format -i cpp/*/*

docs: .venv/tools
	.venv/bin/python tools/api_reference.py

# Installing as users do.

wheel: .venv/builders
	$(call wheel,native)

check-wheel: wheel
	tools/check-install.sh build/native/dist/*.whl

check-sdist: .venv/builders
	rm -rf build/sdist
	.venv/bin/uv build --quiet --sdist --python .venv/bin/python --out-dir build/sdist
	tools/check-install.sh build/sdist/*.tar.gz

check-git: .venv/builders
	tools/check-install.sh "git+file://$(CURDIR)"

lowest: wheel
	$(call environment,build/lowest,--resolution lowest-direct --only-binary :all: \
		--requirements pyproject.toml --extra test build/native/dist/*.whl)
	build/lowest/bin/python -m pytest --numprocesses $(WORKERS) --dist loadfile $(TESTS)

# The newest Python comes from conda-forge, with fast_float, so that the readers are tested on it too.
NEWEST := build/newest
NEWEST_PYTHON ?= $(CURDIR)/$(NEWEST)/conda/bin/python

$(CURDIR)/$(NEWEST)/conda/bin/python:
	micromamba create --quiet --yes --prefix "$(CURDIR)/$(NEWEST)/conda" --channel conda-forge \
		python fast_float

newest: ISAS = native
newest: .venv/builders $(NEWEST_PYTHON)
	.venv/bin/uv venv --quiet --clear --python "$(NEWEST_PYTHON)" $(NEWEST)/venv
	.venv/bin/uv pip install --quiet --python $(NEWEST)/venv $(call listed,build-system,requires)
	$(call in_build,newest/native,-DFastFloat_ROOT=$(CURDIR)/$(NEWEST)/conda) .venv/bin/uv pip install \
		--quiet --python $(NEWEST)/venv --no-build-isolation-package pianomlr --reinstall-package pianomlr '.[test]'
	$(NEWEST)/venv/bin/python --version
	$(NEWEST)/venv/bin/python -m pytest --numprocesses $(WORKERS) --dist loadfile $(TESTS)
	$(NEWEST)/venv/bin/python tools/sklearn_suite.py

# Other builds of the kernels.

# Python itself is not instrumented, so the runtimes are preloaded, and it leaks by design.
SANITIZED_PYTHON = ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=print_stacktrace=1 \
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	build/sanitize/venv/bin/python

sanitized: .venv/builders
	export SKBUILD_INSTALL_STRIP=false && \
		$(call wheel,sanitize,-DCMAKE_CXX_COMPILER=g++ -DPIANOMLR_SANITIZE=ON)
	$(call environment,build/sanitize/venv,build/sanitize/dist/*.whl pytest hypothesis)

sanitize: sanitized
	$(SANITIZED_PYTHON) -m pytest --capture=sys $(or $(TESTS),$(KERNEL_TESTS))

# The inputs that reach new code are kept in build/fuzz, and the next run starts from them.
fuzz: ISAS = baseline
fuzz: sanitized
	.venv/bin/uv pip install --quiet --python build/sanitize/venv atheris
	rm -rf build/fuzz/faults && mkdir -p build/fuzz
	for parser in $(PARSERS); do \
		$(SANITIZED_PYTHON) tools/fuzz.py $$parser build/fuzz -max_total_time=$(FUZZ_SECONDS) \
			2>build/fuzz/$$parser.log || { tail -n 60 build/fuzz/$$parser.log; exit 1; }; \
		echo "$$parser: $$(tail -n 1 build/fuzz/$$parser.log)"; \
	done
	@! find build/fuzz/faults -name '*.txt' | grep . && echo "No faults."

clang: WERROR = ON
clang: .venv/builders
	$(call wheel,clang,-DCMAKE_CXX_COMPILER=clang++)
	$(call environment,build/clang/venv,build/clang/dist/*.whl pytest hypothesis)
	build/clang/venv/bin/python -m pytest $(or $(TESTS),$(KERNEL_TESTS))

# For aarch64, against Debian's arm64 Python. `arm` runs that under qemu-user.
ARM := $(CURDIR)/build/aarch64
ARM_TESTS := tests/test_platform.py tests/data/test_kernels.py \
	tests/solvers/test_sweeps.py::test_sweeps_alone_descend_to_the_optimum

$(ARM)/python: tools/arm-python.sh
	tools/arm-python.sh "$(ARM)"

# Byte code is compiled here, because that is slow under the emulator.
$(ARM)/packages: pyproject.toml $(ARM)/python .venv/builders
	$(UV_INSTALL) --target "$@" --python-platform aarch64-manylinux_2_36 --only-binary :all: \
		--python-version "$$("$(ARM)/python" -c 'import platform; print(platform.python_version())')" \
		--requirements pyproject.toml pytest
	.venv/bin/python -m compileall -q -x /tests/ "$@/numpy" "$@/scipy" "$@/sklearn" "$@/_pytest"
	touch "$@"

cross: $(ARM)/python .venv/builders
	.venv/bin/cmake -S . -B "$(ARM)/cmake" -G Ninja -DCMAKE_BUILD_TYPE=Release -DPIANOMLR_WERROR=ON \
		-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_CXX_FLAGS="-idirafter $(ARM)/root/usr/include" \
		-DPython_EXECUTABLE="$(ARM)/python" -DPython_INCLUDE_DIR="$$(echo "$(ARM)"/root/usr/include/python3.*)" \
		-Dnanobind_DIR="$$(.venv/bin/python -m nanobind --cmake_dir)"
	.venv/bin/cmake --build "$(ARM)/cmake"

arm: cross $(ARM)/packages
	rm -rf "$(ARM)/packages/pianomlr" && cp -r src/pianomlr "$(ARM)/packages"
	.venv/bin/cmake --install "$(ARM)/cmake" --prefix "$(ARM)/packages"
	"$(ARM)/python" -m pytest $(or $(TESTS),$(ARM_TESTS))

clean:
	rm -rf .venv build

# The private environment. It holds the build tools, so that only what changed is compiled again.

.venv/bin/python:
	$(PYTHON) -m venv --without-pip .venv

# The system's pip, where there is one, spares the seconds that ensurepip takes. uv is the quicker
# installer, but only pip knows of a mirror in pip's settings, so it stands by.
.venv/builders: pyproject.toml | .venv/bin/python
	@echo "Making the environment in .venv."
	@pip="$(SYSTEM_PYTHON) -m pip --python .venv/bin/python"; \
	$$pip install --quiet uv 2>/dev/null || { pip=".venv/bin/python -m pip"; \
		.venv/bin/python -m ensurepip >/dev/null && $$pip install --quiet uv; }; \
	tools="pip cmake ninja $(call listed,build-system,requires)"; \
	$(UV_INSTALL) $$tools || $$pip install --quiet $$tools
	@touch $@

.venv/installed: .venv/builders $(NATIVE)
	@echo "Installing the dependencies and compiling the kernels, which takes a minute or two."
	@export $(call in_build,native); \
	$(UV_INSTALL) --no-build-isolation --reinstall-package pianomlr --editable . || \
		$(PIP) install --no-build-isolation --editable .
	@touch $@

.venv/tools: .venv/builders $(NATIVE)
	$(call in_build,native) $(PIP) install --no-build-isolation --editable '.[dev]'
	touch .venv/installed $@
