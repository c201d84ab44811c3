"""Preparing sinograms, and what they show before any solve. All of it is NumPy.

`counts` become line integrals, and `beam` levels them. `gaps` and `outliers` make them fit for
estimates: of the `stripes`, of how far the `shadow` of the object reaches, and of all that is in
`axis`. For those a fan's rays are sorted into parallel ones by `rebinning`.
"""
