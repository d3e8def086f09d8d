"""People in households: the master equation of a household, closed by the force from outside."""
