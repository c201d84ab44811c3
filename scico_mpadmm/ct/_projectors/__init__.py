"""The projectors, as SCICO operators.

`parallel`, `fan` and `cone` each hold one. They share the checks in `base` and `lengths`, the
`kernel_tools`, and the filter and the weights in `fbp`, which depend on the `arc` of the views.
`streamed` back projects a whole scan with those, a few views at a time.
"""
