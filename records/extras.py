"""Checks that an optional dependency is installed."""

from importlib import import_module

from .errors import InputError

_LIBRARIES_BY_EXTRA = {  # The libraries that each extra of pyproject.toml installs.
    "plot": "matplotlib",
    "netcdf": "xarray h5netcdf h5py",
    "daqmx": "nidaqmx",
    "hdf5": "h5py",
    "pandas": "pandas",
    "xlsx": "openpyxl defusedxml",
}


def require_module(module: str, extra: str) -> None:
    """Raise InputError with the install command, unless `module` can be imported."""
    try:
        import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        problem = "is not installed" if error.name == library else f"cannot be loaded ({error})"
        raise InputError(
            f'this needs {library}, which {problem}. Run `pip install ".[{extra}]"` in the '
            f"jjswitch checkout, or `pip install {_LIBRARIES_BY_EXTRA[extra]}`"
        ) from None
