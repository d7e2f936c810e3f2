"""Accuracy and speed, each beside a baseline or peer. `python -m benchmarks [NAME ...]` runs them."""

from tests.support.isolation import isolate_environment

isolate_environment()  # here, so that it also holds for a benchmark that is run as a module of its own
