"""Everything that can be run, as driver messages on topics. `opening.open_source` is the way in."""
