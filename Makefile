# Each target sets up what it needs in $(VENV). `make test PYTHON=python3.12` picks the interpreter of a new one.
PYTHON ?= python3
VENV ?= .venv
OLDEST_VENV ?= .venv-oldest
BENCH_VENV ?= .venv-bench
PYTEST_ARGS ?=
BENCH_ARGS ?=
# The release that is tested. pip prefers its CPU build, where it is offered one, to the CUDA build of several GB.
TORCH ?= torch==2.13.0

# A sourced ROS installation would shadow the packages in the virtual environments.
unexport PYTHONPATH AMENT_PREFIX_PATH CMAKE_PREFIX_PATH COLCON_PREFIX_PATH RMW_IMPLEMENTATION
ifdef ROS_DISTRO
unexport LD_LIBRARY_PATH
endif

ENGINE_TESTS = $(wildcard test/test_field*.py test/test_estimator*.py test/test_odometry*.py)

.PHONY: demo test test-oldest lint bench kernels dev clean

demo: $(VENV)/.installed
	$(VENV)/bin/dlio demo

# numba checks no bounds by itself, so every kernel is tested with the checks on.
PYTEST = NUMBA_BOUNDSCHECK=1 $(VENV)/bin/python -m pytest --timeout 300

# The ROS tests mostly wait for a node, so the others run beside them, and give way.
test: dev
ifeq ($(PYTEST_ARGS),)
	NUMBA_BOUNDSCHECK=1 $(VENV)/bin/python -m dlio_py.warmup
	log=$$(mktemp); $(PYTEST) -p no:cacheprovider test/ros >$$log 2>&1 & ros=$$!; trap 'kill $$ros' INT TERM; \
	nice env $(PYTEST) --ignore test/ros; status=$$?; \
	wait $$ros || [ $$? = 5 ] || status=1; cat $$log; rm $$log; exit $$status
else
	$(PYTEST) $(PYTEST_ARGS)
endif

# The engine on Humble's Python, NumPy and SciPy, compiled as users get it.
test-oldest: $(OLDEST_VENV)/.installed
	$(OLDEST_VENV)/bin/python -m pytest -p no:cacheprovider $(ENGINE_TESTS)

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

bench: $(VENV)/.installed $(BENCH_VENV)/.installed
	$(BENCH_VENV)/bin/python bench/run.py --dlio "$(VENV)/bin/dlio run" $(BENCH_ARGS)

# After a change to the kernels or to their arguments: the list that a first start shares out among the cores.
kernels: $(VENV)/.installed
	$(VENV)/bin/python -m dlio_py.warmup dlio_py/kernels.txt

dev: $(VENV)/.installed-dev $(VENV)/.installed-ros

clean:
	rm -rf $(VENV) $(OLDEST_VENV) $(BENCH_VENV) build dist *.egg-info

$(VENV)/bin/pip:
	sh .ci/make-venv $(PYTHON) $(VENV)

$(VENV)/.installed: setup.py package.xml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: setup.py package.xml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install -q -e '.[open3d,neural,velodyne,test,dev]' '$(TORCH)'
	sh .ci/apt-install libusb-1.0-0 libgl1 libegl1 libgomp1 chromium
	touch $@ $(VENV)/.installed

$(VENV)/.installed-ros: test/ros/install.sh test/ros/requirements.txt | $(VENV)/.installed-dev
	sh test/ros/install.sh $(VENV)
	touch $@

$(OLDEST_VENV)/.installed: .ci/oldest-requirements.txt
	python=$$(sh .ci/find-python 3.10) && sh .ci/make-venv "$$python" $(OLDEST_VENV)
	$(OLDEST_VENV)/bin/python -m pip install -q -r $<
	touch $@

$(BENCH_VENV)/.installed: bench/requirements.txt
	sh .ci/make-venv $(PYTHON) $(BENCH_VENV)
	$(BENCH_VENV)/bin/python -m pip install -q -r $<
	sh .ci/apt-install libusb-1.0-0 libgl1 libegl1 libgomp1
	touch $@
