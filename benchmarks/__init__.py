"""The benchmarks behind the figures in the docs.

`python -m benchmarks` runs them all, and `python -m benchmarks NAME...` runs the named ones. Each
module of a subpackage is one benchmark with a `main` function. The modules beside this file hold
their shared helpers.
"""

import sys
from pathlib import Path

# The benchmarks import the test harness to start daemons.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
