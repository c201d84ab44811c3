"""The projectors, as SCICO operators."""
