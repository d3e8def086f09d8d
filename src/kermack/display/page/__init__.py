"""The parts of the report, which notebooks use too."""
