"""Names for the shapes of arrays, with which the functions of this package state theirs."""

from typing import Annotated, TypeAlias

from numpy.typing import NDArray

Sinogram: TypeAlias = Annotated[NDArray, "views bins"]
Sinograms: TypeAlias = Annotated[NDArray, "rows views bins"]
SinogramOrStack: TypeAlias = Annotated[NDArray, "*rows views bins"]
PerRow: TypeAlias = Annotated[NDArray, "rows"]
PerView: TypeAlias = Annotated[NDArray, "views"]
PerBin: TypeAlias = Annotated[NDArray, "bins"]
Image: TypeAlias = Annotated[NDArray, "*slices x y"]
Series: TypeAlias = Annotated[NDArray, "any length"]
AnyShape: TypeAlias = Annotated[NDArray, "..."]
