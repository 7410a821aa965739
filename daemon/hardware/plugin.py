"""Loads the user's Python classes and functions that a config names."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any

from jjswitch.daemon.config.bench import PythonBench
from jjswitch.drivers import Bench, SteppedSource
from jjswitch.drivers.generators.waveform_generator import read_sample_limits
from jjswitch.records.errors import InputError

_PULSE_FEATURES = {"negative", "hold", "ramp"}
_loaded_modules: ContextVar[dict[Path, ModuleType]] = ContextVar("loaded")


@contextmanager
def cache_loaded_files() -> Iterator[None]:
    """Load each file only once in this context, so that keys naming it share its instruments."""
    token = _loaded_modules.set({})
    try:
        yield
    finally:
        _loaded_modules.reset(token)


def load_object(reference: str, config_directory: Path, key: str) -> Any:
    """Return the object "file.py:name" or "module:name". `key` is its config key, for errors."""
    location, _, name = reference.rpartition(":")
    with _wrap_load_errors(key, reference):
        if not (location and name):
            raise ValueError('it must have the form "file.py:name" or "module:name"')
        module = (
            _load_file(config_directory / location)
            if location.endswith(".py")
            else _import_module(location, config_directory)
        )
        return getattr(module, name)


def load_bench(settings: PythonBench, config_directory: Path) -> Bench:
    bench_class = load_object(settings.python, config_directory, "bench.python")
    with _wrap_load_errors("bench.python", settings.python):
        if not (isinstance(bench_class, type) and issubclass(bench_class, Bench)):
            raise TypeError("it is not a subclass of jjswitch.drivers.Bench")
        bench = bench_class(**settings.options)
        if isinstance(bench.can_make, str) or not set(bench.can_make) <= _PULSE_FEATURES:
            raise ValueError('can_make must be a list of any of "negative", "hold" and "ramp"')
        return bench


def load_generator(reference: str, options: dict[str, Any], config_directory: Path) -> object:
    generator_class = load_object(reference, config_directory, "generator.python")
    with _wrap_load_errors("generator.python", reference):
        generator = generator_class(**options)
        validate_generator(generator)
        return generator


def validate_generator(generator: object) -> None:
    """Raise TypeError unless `generator` is a WaveformGenerator or a SteppedSource."""
    if not isinstance(generator, SteppedSource):
        read_sample_limits(generator)


def load_counter(reference: str, options: dict[str, Any], config_directory: Path) -> object:
    counter_class = load_object(reference, config_directory, "counter.python")
    with _wrap_load_errors("counter.python", reference):
        counter = counter_class(**options)
        method_names = {
            name for name in ("arm", "count", "times") if callable(getattr(counter, name, None))
        }
        if not method_names > {"arm"}:
            raise TypeError("it must have the methods arm(pulses) and count(), or times()")
        return counter


@contextmanager
def _wrap_load_errors(key: str, reference: str) -> Iterator[None]:
    """Raise any error of the user's code as an InputError that names the config key."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{key}: {reference} cannot be loaded: {type(error).__name__}: {error}"
        ) from error


def _load_file(path: Path) -> ModuleType:
    loaded_modules = _loaded_modules.get({})
    if path.resolve() in loaded_modules:
        return loaded_modules[path.resolve()]
    # The prefix prevents a file such as select.py from shadowing a standard module.
    spec = importlib.util.spec_from_file_location(f"jjswitch_bench_{path.stem}", path)
    if not (spec and spec.loader):
        raise ImportError(f"{path} is not a Python file")
    _add_to_search_path(path.parent)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    loaded_modules[path.resolve()] = module
    return module


def _import_module(name: str, config_directory: Path) -> ModuleType:
    _add_to_search_path(config_directory)
    return importlib.import_module(name)


def _add_to_search_path(directory: Path) -> None:
    if str(directory) not in sys.path:
        sys.path.append(str(directory))
