"""From a file to a `Scan`.

One of the `formats` opens a file as its `contents`: the `geometry` and the `angles` that it states,
and arrays that stay in `storage`. `load` works out what is left unsaid, such as the `layout` and
the `flats`, and returns a `scan`. Angles that come in a file of their own are read by `angle_text`.
"""
