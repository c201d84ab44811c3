"""What a run ends with. `publish` sums its slices up as a `result`, writes its `files`, and draws a
`picture`.
"""
