"""One reader for each kind of [population] table, found by the kind's name."""
