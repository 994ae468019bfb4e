"""Names for the kinds of array that pass between modules.

The names tell the reader the kind of element. The checker is not told: numpy's stubs get it wrong for
weighted counts and for most arithmetic, and the kernels check it on every call.
"""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[Any]
# A pandas frame where pandas went in, else a polars one.
Table: TypeAlias = Any
