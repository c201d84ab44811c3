"""Scan files.

`formats` opens a file, by the module for its format, as `contents` whose `arrays` stay on disk.
`angles`, `layout` and `fields` work out what the file leaves unsaid, and `scan` puts them together
as a stack of `sinograms`.
"""
