# Every target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
# Packages are installed uncompiled, so each of the tests' processes would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

SOURCES := pyproject.toml build_backend.py CMakeLists.txt $(shell find fmm_backends -type f -not -name '*.pyc')
CXX_SOURCES := $(filter %.cpp %.hpp,$(SOURCES))
INSTALL := $(BIN)/python -m pip install --quiet --no-build-isolation
# These two pin OpenBLAS to older kernels where they are set, which would flatter us.
FAIR := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE
# Idle BLAS and OpenMP threads are told not to spin on the cores that other tests need.
CALM := OPENBLAS_THREAD_TIMEOUT=4 OMP_WAIT_POLICY=passive

.PHONY: demo test test-gpu fuzz lint docs bench track race asan tsan oldest newest threaded install clean

demo: install
	$(FAIR) $(BIN)/python -m examples.demo

test: install
	$(CALM) $(BIN)/python -m pytest -n auto --dist worksteal

# The GPU engine's tests on a card. `make test` has them too, interpreted where there is none.
test-gpu: install
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no GPU'"
	TRITON_INTERPRET=0 $(BIN)/python -m pytest tests/engines/triton tests/engines/cards \
		tests/adapters/jax/test_gpu.py tests/crossed -k "triton or cards or gpu"

# The crossed test on fresh seeds. CASE repeats one case, as a failure names it.
MINUTES ?= 5
fuzz: install
	$(CALM) $(BIN)/python -m tests.crossed $(if $(CASE),--case $(CASE),--minutes $(MINUTES))

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy
	@$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

# The manual as a site, in build/docs. Any warning is an error.
docs: install
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going -c docs . build/docs
	cp build/docs/README.html build/docs/index.html

# The core benchmarks on each release and on the checkout's last commit; then asv's site, in
# .asv/html. Results that are stored already are kept.
RELEASES := 6836680 9d251f9 3a39060
track: install
	$(BIN)/asv machine --yes >/dev/null
	git rev-parse $(RELEASES) HEAD >build/tracked
	$(FAIR) $(BIN)/asv run --skip-existing-successful --show-stderr --bench '^core\.' \
		HASHFILE:build/tracked
	$(BIN)/asv publish

# The asv suite, in this environment and on this checkout. Pick with BENCH=regex.
bench: install
	$(BIN)/asv machine --yes >/dev/null
	$(FAIR) $(BIN)/asv run --python=same --show-stderr $(if $(BENCH),--bench '$(BENCH)')

# Races the checkout against a commit. ARGS go to asv_benchmarks/race.py, which has --help.
COMMIT ?= HEAD
RIVAL = build/race/$(shell git rev-parse --short '$(COMMIT)^{commit}')
race: install
	git rev-parse --verify '$(COMMIT)^{commit}'
	test -d $(RIVAL)/site || { mkdir -p $(RIVAL)/source && \
		git archive '$(COMMIT)' | tar -x -C $(RIVAL)/source && \
		FMM_REQUIRE_NATIVE=1 $(INSTALL) --no-deps --target $(RIVAL)/site $(RIVAL)/source; }
	$(FAIR) $(BIN)/python -m asv_benchmarks.race $(RIVAL)/site $(ARGS)

# $(call sanitized,sanitizers,runtime,pytest arguments) tests an instrumented engine; needs GCC.
define sanitized
	FMM_REQUIRE_NATIVE=1 $(INSTALL) --no-deps --upgrade --target build/$@/site . \
		-Cbuild-dir=build/$@/cmake -Ccmake.define.FMM_SANITIZE=$(1) -Cinstall.strip=false \
		-Cbuild.targets=_fmm_engine -Cinstall.components=_fmm_engine
	LD_PRELOAD="$$($(CXX) -print-file-name=$(2)) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 TSAN_OPTIONS=halt_on_error=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/python -m pytest --capture=sys -o pythonpath="build/$@/site ." $(3)
endef
COMMA := ,

# These crawl on the narrowest vectors, and what they add is in the loops, which all kernels share.
SLOW := baseline and (span_several or thread_count or shape1)

asan: install
	$(call sanitized,address$(COMMA)undefined,libasan.so,-n auto tests/engines/staged/native -k "not ($(SLOW))")

tsan: install
	$(call sanitized,thread,libtsan.so,tests/engines/staged/native -k "thread_count or callers")

# Tests at either end of the declared versions, each in an environment of its own.
# `threaded` is for a free-threaded PYTHON, and runs the tests that use threads and processes.
oldest: CXX = g++-11
oldest newest: TESTS = tests/adapters tests/linalg tests/stored tests/engines/triton
threaded: TESTS = tests/adapters/numpy tests/adapters/jax tests/linalg/test_routing.py \
	tests/engines/staged/native/test_threads.py \
	tests/test_switch.py $(addprefix tests/scopes/test_,concurrency.py interrupts.py workers.py)
oldest newest threaded:
	test -x build/$@/bin/python || $(PYTHON) -m venv build/$@
	build/$@/bin/python -m pip install --quiet --no-compile --upgrade -r requirements-$@.txt \
		cmake ninja hypothesis pytest pytest-xdist scikit-learn
	PATH="$(CURDIR)/build/$@/bin:$$PATH" CXX=$(CXX) FMM_REQUIRE_NATIVE=1 build/$@/bin/python -m pip \
		install --quiet --no-build-isolation . -Ccmake.define.FMM_WERROR=ON
	$(CALM) build/$@/bin/python -m pytest -n auto --dist worksteal $(TESTS)

install: .venv/installed

.venv/tools: requirements-dev.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade pip
	$(BIN)/python -m pip install --quiet --no-compile -r requirements-dev.txt
	touch $@

.venv/installed: .venv/tools $(SOURCES)
	$(INSTALL) . -Cbuild-dir=build/dev -Ccmake.define.FMM_WERROR=$(if $(CI),ON,OFF)
	touch $@

clean:
	rm -rf .venv .asv build dist
