"""The arrays of a netCDF file.

SciPy reads the classic formats. netCDF4 reads the others, in a process of its own that runs this
file: its HDF5 library fails beside the one that DOLFINx's wheels load.
"""

import importlib.util
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

# A larger file is mapped, which spares reading its results. SciPy cannot close a damaged one then.
_MAPPED = 1 << 27


def _copied(variables: Mapping[str, Any], pattern: str, attribute: str) -> dict[str, Any]:
    found = {}
    for name in filter(re.compile(pattern).fullmatch, variables):
        found[name] = np.array(variables[name][:])
        if (value := getattr(variables[name], attribute, None)) is not None:
            found[f"{name}.{attribute}"] = np.array(value, dtype=bytes)
    return found


def _by_netcdf4(path: Path, pattern: str, attribute: str) -> dict[str, Any]:
    if importlib.util.find_spec("netCDF4") is None:
        raise ImportError("Reading files in the netCDF-4 format needs netCDF4: pip install netCDF4")
    with TemporaryDirectory() as folder:
        target = Path(folder, "arrays.npz")
        command = [sys.executable, "-P", __file__, str(path), pattern, attribute, str(target)]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            cause = result.stderr.strip().rpartition("\n")[2]
            raise ValueError(f"netCDF4 finds it damaged or truncated ({cause})")
        with np.load(target) as arrays:
            return dict(arrays)


def read_arrays(path: Path, pattern: str, attribute: str) -> dict[str, Any]:
    """The variables whose names match a pattern, and one attribute of each as `name.attribute`."""
    from scipy.io import netcdf_file

    with path.open("rb") as raw:
        magic = raw.read(4)
    if magic in (b"CDF\x05", b"\x89HDF"):
        return _by_netcdf4(path, pattern, attribute)
    if magic not in (b"CDF\x01", b"CDF\x02"):
        raise ValueError("it does not start as a netCDF file does")
    try:
        with netcdf_file(path, mmap=path.stat().st_size > _MAPPED) as file:
            return _copied(file.variables, pattern, attribute)
    except (ValueError, TypeError, LookupError, MemoryError) as error:
        raise ValueError(f"it is damaged or truncated ({error})") from error


def _convert(source: str, pattern: str, attribute: str, target: str) -> None:
    from netCDF4 import Dataset

    with Dataset(source) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        np.savez(target, **_copied(file.variables, pattern, attribute))


if __name__ == "__main__":
    _convert(*sys.argv[1:])
