"""Array types for annotations.

On a kernel they also fix the compiled signature: the element type and the number of dimensions given here, in
C-contiguous order. `Array` stands for any array, so a kernel that Python calls cannot use it for an argument.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

Vector = Annotated[Array, np.float64, 1]
Matrix = Annotated[Array, np.float64, 2]
Matrices = Annotated[Array, np.float64, 3]
Indices = Annotated[Array, np.int64, 1]
IndexTable = Annotated[Array, np.int64, 2]
Flags = Annotated[Array, np.bool_, 1]
FloatImage = Annotated[Array, np.float32, 2]
Image = Annotated[Array, np.uint8, 2]
Images = Annotated[Array, np.uint8, 3]
