"""Finding the rotation axis, the direction of a fan, and the range of the angles.

`centroids` and `opposites` propose axes, and `search` picks the one that has the most `evidence`.
`center` does that for whole scans, and `turn` for each range of angles that the views may have.
`conjugates` compares the two measurements of each line, which shows a fan.
"""
