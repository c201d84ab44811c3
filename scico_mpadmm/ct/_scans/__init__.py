"""Scan files.

`formats` opens a file as `arrays` that stay on disk. `angles` and `layout` work out what the file
leaves unsaid, and `scan` puts them together as a stack of sinograms.
"""
