"""The formats of scan files, one module for each. `detect` picks the one that opens a file.

`exchange`, `nexus` and `cil` are conventions within `hdf5`. `npy` and `matlab` hold arrays that are
told apart only as they are `named`. `tiff` is one file, and `folder` a series of them. Of the
laboratory scanners, `nikon` and `bruker` describe a folder in a `sidecar`, and `zeiss` has one
file.
"""
