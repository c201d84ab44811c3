"""Many solves, from a stack of sinograms to a file.

`reconstruct` reads rows from a `source`, and checks the `coupling` of its slices. It makes a
`plan`, which cuts the volume into `slabs`: a slice that is solved by itself is a slab of one. The
`run` solves a task of `tasks` for each, shows its `progress`, and keeps what is finished in the
`store`, where `earlier` takes it up again, also from an older release. A `first_look` back projects
the same plan instead. Either ends in the `output`.
"""
