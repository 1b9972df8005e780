"""Run the README's first example on an installed jackreg that has no extras."""

import importlib.util
import re
import sys
from importlib import resources
from pathlib import Path

import jackreg

assert Path(jackreg.__file__).is_relative_to(sys.prefix), jackreg.__file__
assert not any(map(importlib.util.find_spec, ("matplotlib", "dask")))
assert resources.files("jackreg").joinpath("py.typed").is_file()
assert (len(jackreg.datasets.miller()), len(jackreg.datasets.enlarger())) == (10, 56)
exec(re.findall(r"```python\n(.*?)```", Path(sys.argv[1]).read_text(), re.S)[0], {})
try:
    jackreg.ols("y ~ x", jackreg.datasets.miller()).fit().plot_influence()
except ImportError as error:
    print(error)
else:
    raise SystemExit("A plot without matplotlib should say how to install it.")
